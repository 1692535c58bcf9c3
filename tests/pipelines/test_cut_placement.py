"""Whether the note finder's notes count as several, and where they are then cut."""

import numpy as np
import pytest

from timbre_torch.pipelines import NoteEvent
from timbre_torch.pipelines.transcription.cuts import cut_at_notes, holds_several_notes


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
    cuts = cut_at_notes(broken + slur, level_db)
    first, *rest = (cut.note for cut in cuts)
    assert (first.start, first.end, first.midi) == pytest.approx((0.85, 3, 60), abs=0.06)
    assert [cut.start for cut in rest] == [4.95, 5.4, 5.45, 5.7]
    assert [cut.end for cut in rest] == [5.4, 5.45, 5.7, 6]
    assert [cut.fault for cut in cuts] == ["", "", "too short", "too doubtful", ""]
