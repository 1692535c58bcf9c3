"""Collections of whole recordings, which the note finder cuts."""

import numpy as np
import pytest
import soundfile

from timbre_torch import InputError
from timbre_torch.data import NoteDataModule
from timbre_torch.data.finding.collection import DEMO_ROOT
from timbre_torch.pipelines import NoteEvent
from timbre_torch.pipelines.transcription import cuts
from timbre_torch.pipelines.transcription.note_finder import Transcription

SCALE = {"D4": 62, "F4": 65, "Gs4": 68, "B5": 83}


@pytest.fixture(scope="module")
def scale(tmp_path_factory):
    """Real notes between rests of room noise, and where each lies."""
    parts, spans = [], []
    for name in SCALE:
        samples, rate = soundfile.read(DEMO_ROOT / f"violin/violin_{name}.flac")
        start = (sum(map(len, parts)) + rate // 2) / rate
        spans.append((start, start + len(samples) / rate))
        parts += [np.zeros(rate // 2), 0.5 * samples / abs(samples).max()]
    sound = np.concatenate([*parts, np.zeros(rate // 2)])
    path = tmp_path_factory.mktemp("scale") / "Violin.arco.mf.D4B5.wav"
    soundfile.write(path, sound + np.random.default_rng(0).normal(0, 3e-4, len(sound)), rate)
    path.with_suffix(".notes.csv").write_text("start,end\n0.5,1\n")
    return path, spans


def loaded(root, cache_dir, **options):
    data = NoteDataModule(root, cache_dir=cache_dir, note_tables=False, **options)
    data.setup("fit")
    return data


def notes_of(data):
    return sorted((item.note for item in data.notes("all")), key=lambda note: note.start or 0)


def test_a_run_with_rests_is_cut_once(scale, tmp_path, monkeypatch):
    path, spans = scale
    notes = notes_of(loaded(path, tmp_path))
    assert [note.midi for note in notes] == [*SCALE.values()]
    assert {(note.instrument, note.dynamic) for note in notes} == {("Violin", 5 / 8)}
    for found, span in zip(notes, spans, strict=True):
        assert (found.start, found.end) == pytest.approx(span, abs=0.15)
    monkeypatch.setattr(cuts, "transcribe", None)
    assert notes_of(loaded(path, tmp_path)) == notes
    assert [note.start for note in notes_of(loaded(path, tmp_path, cut=False))] == [None]


def test_single_notes_keep_their_features_and_named_steady_ones_are_not_searched(
    notes, tmp_path, monkeypatch
):
    def keys(root, **options):
        return [(item.note, item.key) for item in loaded(root, tmp_path, **options).notes("all")]

    (tmp_path / "unnamed").mkdir()
    for number, name in enumerate(["violin/violin_D5", "piano/piano_C5_ff", "flute/flute_B4"]):
        (tmp_path / f"unnamed/take{number}.flac").symlink_to(DEMO_ROOT / f"{name}.flac")
    assert keys(tmp_path / "unnamed") == keys(tmp_path / "unnamed", cut=False)
    monkeypatch.setattr(cuts, "transcribe", None)
    assert keys(notes) == keys(notes, cut=False)


def test_chords_are_not_cut_into_nonsense(scale, tmp_path, monkeypatch):
    path, spans = scale
    chords = Transcription(
        [NoteEvent(*span, 60, 0.0, 0.05) for span in spans], "sounds like chords"
    )
    monkeypatch.setattr(cuts, "transcribe", lambda *_: [chords])
    with pytest.raises(InputError, match=r"D4B5.wav sounds like chords.*data.cut=false"):
        loaded(path, tmp_path)
