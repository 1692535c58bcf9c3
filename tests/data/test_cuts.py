"""Which files the note finder's notes get cut, and where."""

import numpy as np
import pytest
import soundfile

from timbre_torch import InputError
from timbre_torch.data import NoteDataModule
from timbre_torch.data.finding.collection import DEMO_ROOT
from timbre_torch.pipelines import NoteEvent
from timbre_torch.pipelines.transcription import cuts
from timbre_torch.pipelines.transcription.decoding import Transcription
from timbre_torch.pipelines.transcription.several_notes import holds_several_notes

SCALE = {"D4": 62, "F4": 65, "Gs4": 68, "B5": 83}


def note(start, end, midi, level_db=0.0, confidence=0.95):
    return NoteEvent(start, end, midi, level_db, confidence)


def envelope(*corners):
    """A level every 10 ms, through corners of (seconds, dB)."""
    times, levels = zip(*corners, strict=True)
    return np.interp(np.arange(round(100 * times[-1])) / 100, times, levels)


def parted(found, dip_db):
    """Each note at its level, with a dip at each border."""
    corners = []
    for each in found:
        corners += [(each.start + 0.02, each.level_db), (each.end - 0.02, each.level_db)]
        corners += [(each.end, each.level_db - dip_db)]
    return envelope(*corners)


def in_turn(*pitches):
    return [note(k / 2, (k + 1) / 2, midi) for k, midi in enumerate(pitches)]


@pytest.mark.parametrize(
    ("found", "dip_db", "unnamed", "named"),
    [
        pytest.param([note(0, 0.2, 58), note(0.2, 2, 60)], 2, False, False, id="scoop"),
        pytest.param(in_turn(48, 60, 48, 67), 3, False, False, id="harmonics"),
        pytest.param(in_turn(60, 60, 60), 14, False, False, id="deep vibrato"),
        pytest.param([note(0, 1, 60), note(1, 2, 41, -35)], 40, False, False, id="hum"),
        pytest.param([note(0, 1, 60), note(1, 2, 41, 0, 0.1)], 40, False, False, id="knock"),
        pytest.param(in_turn(60, 62), 0, True, False, id="slur of two"),
        pytest.param(in_turn(60, 62, 64), 0, True, True, id="slur of three"),
        pytest.param(in_turn(60, 60), 40, True, True, id="rest"),
        pytest.param(in_turn(*[60] * 4), 16, True, True, id="tongued"),
        pytest.param(in_turn(*[60] * 8), 6, True, True, id="many repeats"),
    ],
)
def test_what_counts_as_several_notes(found, dip_db, unnamed, named):
    level_db = parted(found, dip_db)
    assert holds_several_notes(found, level_db, is_named=False) is unnamed
    assert holds_several_notes(found, level_db, is_named=True) is named


def test_cuts_keep_attack_and_decay_and_stop_at_the_next_sound():
    level_db = envelope(
        *[(0, -55), (0.85, -55), (1.05, 0), (1.45, 0), (1.5, -12), (1.55, 0), (2, 0), (3, -55)],
        *[(3.5, -55), (3.6, -20), (3.7, -55), (4.95, -55), (5, 0), (6, 0)],  # a cough, and a slur
    )
    broken = [note(1, 1.5, 60), note(1.5, 2, 60), note(2, 2.3, 72, -10, 0.2)]
    slur = [note(5, 5.4, 62), note(5.4, 5.45, 63), note(5.45, 5.7, 64, 0, 0.1), note(5.7, 6, 65)]
    first, *rest = cuts.place_cuts(broken + slur, level_db)
    assert (first.start, first.end, first.midi) == pytest.approx((0.85, 3, 60), abs=0.06)
    assert [cut.start for cut in rest] == [4.95, 5.4, 5.45, 5.7]
    assert [cut.end for cut in rest] == [5.4, 5.45, 5.7, 6]
    assert [cut.fault for cut in rest] == ["", "too short", "too doubtful", ""]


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
        [note(*span, 60, confidence=0.05) for span in spans], "sounds like chords"
    )
    monkeypatch.setattr(cuts, "transcribe", lambda *_: [chords])
    with pytest.raises(InputError, match=r"D4B5.wav sounds like chords.*data.cut=false"):
        loaded(path, tmp_path)
