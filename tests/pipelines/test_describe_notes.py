import pytest
import torch

from timbre_torch import InputError
from timbre_torch.pipelines import describe_notes
from timbre_torch.pipelines.description.played_notes import main_ornament
from timbre_torch.report.playing_style import note_words, summarise

RATE = 16000
TIME = torch.arange(24000, dtype=torch.float64) / RATE


def played(cents=0 * TIME, db=0 * TIME, hz=330):
    phase = 2 * torch.pi * (hz * 2 ** (cents / 1200)).cumsum(0) / RATE
    edges = (TIME / 0.02).clamp_max(1) * ((1.5 - TIME) / 0.03).clamp_max(1)
    tone = sum((k * phase).sin() / k for k in range(1, 7))
    return (0.1 * tone * edges * 10 ** (db / 20)).float()


def wave(hz):
    return (2 * torch.pi * hz * TIME).sin()


def ramp(start, end):
    return ((TIME - start) / (end - start)).clamp(0, 1)


@pytest.mark.parametrize(("rate", "depth", "hz"), [(4.2, 15, 880), (7.5, 40, 73), (5.5, 100, 330)])
def test_a_vibrato_has_its_rate_and_depth_even_if_it_starts_late(rate, depth, hz):
    (note,) = describe_notes(played(depth * ramp(0.2, 0.4) * wave(rate), hz=hz), RATE)
    assert note.ornament == "vibrato" and note.rate_hz == pytest.approx(rate, abs=0.1)
    assert note.depth_cents == pytest.approx(depth, rel=0.08) and len(note_words(note)) == 1


@pytest.mark.parametrize(
    ("sound", "start"),
    [
        ({}, "steady"),
        ({"cents": 100 * (8 * wave(7)).tanh()}, "trill of a tone at 7."),
        ({"cents": 200 * (8 * wave(6.1)).tanh()}, "tremolo of a major third at 6."),
        ({"db": 3 * wave(27)}, "tremolo at 27.0 Hz"),
        ({"db": 4 * wave(6)}, "tremolo at 6.0 Hz"),
        ({"cents": 150 * (ramp(0, 0.2) - 1)}, "scoop from 1"),
        ({"cents": -300 * ramp(1.25, 1.5)}, "fall of 2"),
        ({"cents": -700 * ramp(1.2, 1.5)}, "fall of 6"),
        ({"db": 8 * wave(7)}, "tremolo at 7.0 Hz"),
        ({"db": 25 * (TIME - 0.75).abs()}, "dip of "),
        ({"cents": 700 * ramp(0, 1.5)}, "slide up a fifth"),
        ({"cents": -150 * (ramp(0.3, 0.7) - ramp(0.8, 1.2))}, "bend down a "),
        ({"db": 20 * (ramp(0, 1.5) - 1)}, "crescendo of 1"),
        ({"db": -20 * ramp(0, 1.5)}, "decay of 1"),
        ({"db": -30 * (TIME - 0.75).abs()}, "swell of 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_gesture_gets_its_word_alone(sound, start):
    (note,) = describe_notes(played(**sound), RATE)
    (said,) = note_words(note)
    assert said.startswith(start)


def test_a_melody_keeps_its_notes_and_gets_a_summary():
    parts = played(20 + 0 * TIME, hz=440), played(20 + 30 * wave(6), hz=494), played(hz=530)
    notes = describe_notes(torch.cat(parts), RATE)
    assert [note.ornament for note in notes] == ["steady", "vibrato", "steady"]
    count, tuning, vibrato = summarise(notes)
    assert count == "3 notes in 4.5 s, from A4 to C5." and " cents sharp" in tuning
    assert vibrato == "Vibrato on 1 note, at 6.0 Hz and 30 cents each way."
    assert main_ornament(notes) == "vibrato" and main_ornament(notes[:1]) == "steady"


def test_a_slide_with_vibrato_is_one_note_and_a_scale_is_not():
    (note,) = describe_notes(played(700 * ramp(0, 1.5) + 30 * wave(5.5)), RATE)
    assert note.ornament == "vibrato" and note.slide_cents == pytest.approx(700, abs=100)
    assert len(describe_notes(played(100 * (5.3 * TIME).floor()), RATE)) == 8


def test_silence_has_no_notes_and_a_batch_is_refused():
    assert describe_notes(torch.zeros(4000), RATE) == []
    with pytest.raises(InputError, match=r"\(2, 4000\)"):
        describe_notes(torch.zeros(2, 4000), RATE)
