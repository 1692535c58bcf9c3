from pathlib import Path

import pytest

from timbre_torch.data.groups import split_by_group, with_groups
from timbre_torch.data.note import Note
from timbre_torch.data.source import Source


def gathered(root, files, known=None, groups=True, roots=None):
    for name in files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    where = [str(root / name) for name in roots] if roots else str(root)
    source = Source(where, None, 0.25, 0, None, 0, classifies="gestures", groups=groups)
    return {(note.instrument, note.group) for note in with_groups(source.gather(known))}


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
    assert gathered(tmp_path, files, **options) == wanted


def test_a_manifest_names_the_groups(tmp_path):
    (tmp_path / "manifest.csv").write_text("path,instrument,Group\na.wav,up,Ann\nb.wav,up,bo\n")
    assert gathered(tmp_path, []) == pairs("up", "ann bo")


def notes_of(members):
    """Four notes of each class in each of its groups."""
    return [
        Note(Path(f"{label}{group}{take}"), f"{label}{group}{take}", label, group=group)
        for label, groups in members.items()
        for group in groups
        for take in range(4)
    ]


def test_whole_groups_are_held_out_with_every_class_on_both_sides():
    chosen = set()
    for seed in range(8):
        notes, _ = split_by_group(notes_of({"up": "abcdef", "down": "efgh"}), 0.25, seed)
        assert len({(note.group, note.split) for note in notes}) == 8
        assert {(x.instrument, x.split) for x in notes} == pairs("up down", "train test")
        chosen.add(frozenset(note.group for note in notes if note.split == "test"))
    assert len(chosen) > 1


def test_a_class_of_one_group_is_left_to_the_usual_split_with_a_remark():
    notes, remarks = split_by_group(notes_of({"up": "ab", "down": "a"}), 0.25, 0)
    assert {note.split for note in notes if note.instrument == "down"} == {None}
    assert {note.split for note in notes if note.instrument == "up"} == {"train", "test"}
    assert "split down within groups" in remarks[-1]
    assert split_by_group(notes, 0.25, 0) == (notes, [])  # given splits stay
