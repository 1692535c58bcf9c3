import shutil
from dataclasses import dataclass
from typing import ClassVar

import pytest
import soundfile
import torch

from tests.signals import write_collection
from timbre_torch import InputError
from timbre_torch.data.data_source import DataSource
from timbre_torch.data.preparation import Corpus, prepare_corpus


@dataclass(frozen=True)
class Peak:
    scale: float = 1.0
    analysed: ClassVar[list] = []

    def __call__(self, waveform, sample_rate, lengths, hint_hz):
        self.analysed.extend(lengths)
        return [{"peak": self.scale * peak} for peak in waveform.abs().amax(1)]


@pytest.fixture
def root(tmp_path):
    return write_collection(tmp_path / "notes", pitches=range(60, 64))


def load(root, scale=1.0, cache="cache"):
    Peak.analysed.clear()
    source = DataSource(str(root), None, 0.25, 0, str(root.parent / cache), 0)
    return prepare_corpus(source, Peak(scale), torch.device("cpu"))


def test_only_what_changed_is_analysed_again(root):
    load(root)
    assert len(Peak.analysed) == 8
    load(root)
    assert not Peak.analysed
    shutil.copy(root / "bright/D4.wav", root / "hollow/C4.wav")
    load(root)
    assert len(Peak.analysed) == 1
    load(root, scale=2.0)
    assert len(Peak.analysed) == 8


def test_a_cut_cache_entry_is_made_again(root):
    before = [item.features() for item in load(root).notes]
    entry = next((root.parent / "cache").glob("*/*"))
    entry.write_bytes(entry.read_bytes()[:-1])
    assert [item.features() for item in load(root).notes] == before
    assert len(Peak.analysed) == 1


def test_an_unwritable_cache_only_warns(root, capsys):
    (root.parent / "file").touch()
    assert all(item.features()["peak"] > 0 for item in load(root, cache="file").notes)
    assert capsys.readouterr().err.count("stay in memory") == 1


def test_bad_files_are_skipped_and_named(root, capsys):
    (root / "bright/empty_A4.mp3").touch()
    (root / "bright/text_A4.wav").write_text("not sound")
    soundfile.write(root / "bright/silent_A4.wav", [0.0] * 900, 8000)
    corpus = load(root)
    assert len(corpus.notes) == 8
    for skipped, cause in zip(corpus.skipped, ["is empty", "is silent", "not WAV"], strict=True):
        assert skipped.note.name in skipped.reason and cause in skipped.reason
    corpus.warn()
    assert "warning: skipped 3 files" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("count", "warning"),
    [
        (1, "1 file may not contain a note; it was treated as one"),
        (3, "3 files may not contain a note; each was treated as one"),
    ],
)
def test_files_that_may_not_contain_a_note_are_counted(count, warning, capsys):
    Corpus([], [], possible_non_notes=["a.wav sounds like speech"] * count).warn()
    assert warning in capsys.readouterr().err


def test_with_nothing_left_it_says_why(tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/A4.wav").touch()
    with pytest.raises(InputError, match=r"none of the files .*A4.wav.*empty"):
        load(tmp_path / "notes")


def test_notes_without_a_named_pitch_are_split_by_the_measured_one(root):
    for number, path in enumerate(sorted((root / "bright").iterdir())):
        shutil.copy(path, path.with_name(f"take {number}.wav"))
    splits = {}
    for item in load(root).notes:
        splits.setdefault(item.note.path.read_bytes(), set()).add(item.note.split)
    assert all(len(sides) == 1 for sides in splits.values())
    assert set.union(*splits.values()) == {"train", "test"}
