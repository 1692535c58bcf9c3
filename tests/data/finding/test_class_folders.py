import pytest

from timbre_torch.data.data_source import DataSource
from timbre_torch.data.splits import assign_groups


def classes_and_groups(root, files, known=None, groups=True, roots=None):
    for name in files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    where = [str(root / name) for name in roots] if roots else str(root)
    source = DataSource(where, None, 0.25, 0, None, 0, classifies="gestures", groups=groups)
    return {(note.instrument, note.group) for note in assign_groups(source.list_notes(known))}


def grid(first, second):
    return [f"{a}/{b}/x.wav" for a in first.split() for b in second.split()]


def pairs(classes, groups):
    return {(a, b) for a in classes.split() for b in groups.split() or [""]}


@pytest.mark.parametrize(
    ("files", "options", "wanted"),
    [
        (grid("ann bo", "tone1 tone2"), {}, pairs("tone1 tone2", "ann bo")),
        (grid("rising falling", "ann bo"), {}, pairs("rising falling", "ann bo")),
        (grid("speaker1 speaker2", "a b"), {}, pairs("a b", "speaker1 speaker2")),
        (grid("legato staccato", "rise fall"), {}, pairs("legato staccato", "rise fall")),
        (grid("a b", "x y"), {}, pairs("a b", "x y")),
        (grid("a b", "x y"), {"known": ["x", "y"]}, pairs("x y", "a b")),
        (grid("a b", "x y"), {"roots": ["a", "b"]}, pairs("x y", "a b")),
        (grid("ann bo", "tone1 tone2"), {"groups": False}, pairs("ann bo", "")),
        (grid("up down", "ff pp"), {}, pairs("up down", "")),
        (["up/oboe_A4.wav", "up/Cello_C3_f.wav"], {}, pairs("up", "oboe cello")),
        (["up/ma_A4.wav", "up/mi_C3.wav"], {}, pairs("up", "")),
    ],
)
def test_layouts_give_their_classes_and_groups(files, options, wanted, tmp_path):
    assert classes_and_groups(tmp_path, files, **options) == wanted


def test_a_manifest_names_the_groups(tmp_path):
    (tmp_path / "manifest.csv").write_text("path,instrument,Group\na.wav,up,Ann\nb.wav,up,bo\n")
    assert classes_and_groups(tmp_path, []) == pairs("up", "ann bo")
