import math
from pathlib import Path

import pytest
import torch

import timbre_torch
from benchmarks import link_faults, note_pairs
from tests.signals import coloured_noise
from timbre_torch.features import Peaks, spectral_peaks
from timbre_torch.features.peaks import HOP_SECONDS
from timbre_torch.models import GreedyTracker, Partials, PartialTracker
from timbre_torch.tasks import PartialsTask

WINDOW = torch.tensor(0.046)
TIME = torch.arange(120) * HOP_SECONDS


def vibrato(time, f0_hz, rate_hz, depth=0.02):
    return f0_hz * (1 + depth * (2 * math.pi * rate_hz * time).sin())


def tracks_of(partials):
    return [partials.select(partials.track == track) for track in partials.track.unique()]


def with_a_gap(frames):
    """Three harmonics with vibrato, and their peaks, of which the highest lacks some."""
    hz = vibrato(TIME, 500, 5)[:, None] * torch.tensor([1, 2, 7])
    seen = hz.clone()
    seen[50 : 50 + frames, 2] = torch.nan
    return hz, Peaks(seen, 100 / hz, window_seconds=WINDOW)


def voice(f0_hz, rate_hz, count):
    """A note of known harmonics, as the benchmark measures it from a pitch that is 0.5% off."""
    time = torch.arange(120 * 256 - 1).double() / 44100
    f0, numbers = vibrato(time, f0_hz, rate_hz), torch.arange(1, count + 1)
    sound = ((2 * math.pi * f0.cumsum(0)[:, None] * numbers / 44100).sin() / numbers).sum(1).float()
    sound += 1e-3 * torch.randn(len(sound), generator=torch.Generator().manual_seed(count))
    return f0[::256].float(), note_pairs.measure_harmonics("", sound, 1.005 * f0.float())


def test_a_short_gap_is_closed_and_a_long_one_is_not():
    hz, peaks = with_a_gap(6)
    assert PartialTracker(mend=False)(peaks).num_tracks == 4
    found = torch.stack([track.frequency_hz for track in tracks_of(PartialTracker()(peaks))], 1)
    torch.testing.assert_close(found, hz, atol=6, rtol=0)
    assert PartialTracker()(with_a_gap(20)[1]).num_tracks == 4


def test_the_points_in_a_gap_continue_a_chirp():
    time = TIME[:, None]
    hz, amplitude, phase = 900 + 40 * time, 1 - time / 2, 2 * math.pi * (900 * time + 20 * time**2)
    seen = hz.clone()
    seen[40:45] = torch.nan
    found = PartialTracker()(Peaks(seen, amplitude, phase % (2 * math.pi), window_seconds=WINDOW))
    torch.testing.assert_close(found.frequency_hz, hz[:, 0])
    torch.testing.assert_close(found.amplitude, amplitude[:, 0])
    assert (found.phase - phase[:, 0]).cos().min() > 0.9999


def test_a_track_does_not_go_on_along_another_source():
    """One source's harmonic ends just where the other's begins, in line with it."""
    first, second = vibrato(TIME, 400, 5), vibrato(TIME, 530, 3.1)
    ending, beginning = 8 * first, second * 8 * first[60] / second[60]
    hz = torch.stack([first, second, ending, beginning], 1)
    hz[60:64, 2], hz[:60, 3] = torch.nan, torch.nan
    peaks = Peaks(hz, torch.tensor([1, 1, 0.3, 0.1]).expand_as(hz), window_seconds=WINDOW)

    def end_of_the_third(tracker):
        return tracks_of(tracker(peaks))[2].frequency_hz[-1]

    assert end_of_the_third(PartialTracker(mend=False)) == beginning[-1]
    assert end_of_the_third(PartialTracker()) == ending[-1]


@pytest.mark.parametrize("limit", [{"max_tracks": 9}, {"max_crossings": 9}, {"max_slope_hz": 9e3}])
def test_hard_limits_leave_the_tracks_unmended(limit):
    assert PartialTracker(**limit)(with_a_gap(6)[1]).num_tracks == 4


@pytest.mark.parametrize("hop_seconds", [0.001, HOP_SECONDS, 0.5])
@pytest.mark.parametrize("frames", [1, 5, 80])
def test_tracks_in_noise_share_no_peak_and_skip_no_frame(frames, hop_seconds):
    hz, amplitude = torch.rand(2, frames, 12, generator=torch.Generator().manual_seed(0))
    hz = (40 * torch.arange(12) + 6 * hz).where(amplitude > 0.1, torch.nan)
    hz[:, 0] = 0
    found = PartialTracker()(Peaks(hz, amplitude, None, hop_seconds, WINDOW))
    found.check()
    frame = (found.time_seconds / hop_seconds).round().long()
    assert (frame.diff()[~found.births()[1:]] == 1).all()
    is_peak = (amplitude[frame] == found.amplitude[:, None]).any(1)
    assert len(found.amplitude[is_peak].unique()) == is_peak.sum()
    assert (found.track[is_peak].bincount() >= 5).all()


def test_the_tracks_in_noise_are_not_joined():
    noise = coloured_noise(lambda hz: 1e-3 / (1 + hz / 500) ** 2, rate=16000, seconds=1)
    peaks = spectral_peaks(noise, 16000, window_seconds=0.064)
    plain, mended = (PartialTracker(mend=mend)(peaks).num_tracks for mend in (False, True))
    assert plain > 100 and mended == pytest.approx(plain, rel=0.05)


def test_models_and_checkpoints_from_before_the_option_do_not_mend():
    peaks = with_a_gap(6)[1]
    stored = timbre_torch.load(Path(__file__).parents[2] / "stored/1/partials")
    assert stored(peaks).num_tracks == 4
    task = PartialsTask()
    task.on_load_checkpoint({"settings": dict(task.model.settings)})
    assert task.model(peaks).num_tracks == 3
    task.on_load_checkpoint({"settings": {"num_frames": 5}})
    assert task.model(peaks).num_tracks == 4


def test_the_benchmark_measures_a_known_note():
    f0_hz, note = voice(440, 5.5, 6)
    inside = slice(10, -10)
    torch.testing.assert_close(note.frequency_hz[inside, 0], f0_hz[inside], atol=0.3, rtol=0)
    torch.testing.assert_close(
        note.amplitude[inside, :6].mean(0), 1 / torch.arange(1, 7), atol=0, rtol=0.01
    )
    assert note.audible[inside, :6].all() and not note.audible[inside, 6:].any()


def test_the_benchmark_counts_planted_faults():
    hz = torch.tensor([300.0, 600, 1000, 2000]).expand(40, 4)
    ones = torch.ones_like(hz)
    peaks, note = Peaks(hz, ones, window_seconds=WINDOW), torch.tensor([0, 0, 1, 1])
    pair = note_pairs.Pair("", torch.zeros(1), peaks, hz, ones, ones.bool(), note)
    # A jump from the first harmonic to the third, and a slip from the second to the first.
    columns = torch.tensor([0] * 20 + [2] * 20 + [1] * 30 + [0] * 10)
    track, frame = torch.arange(80) // 40, torch.arange(80) % 40
    partials = Partials(track, frame * HOP_SECONDS, hz[0, columns], torch.ones(80))
    assert link_faults.count_faults(partials, pair, link_faults.truth_of(pair)) == (
        link_faults.Faults(partials=4, lost=1, breaks=1, jumps=1, slips=1, peaks=160, covered=80)
    )


def test_two_voices_have_under_half_of_the_greedy_faults():
    pair = note_pairs.mix(voice(311, 5.5, 24)[1], voice(392, 6.3, 20)[1])
    truth = link_faults.truth_of(pair)
    ours, greedy = (
        link_faults.count_faults(tracker(pair.peaks), pair, truth)
        for tracker in (PartialTracker(), GreedyTracker())
    )
    assert ours.total < greedy.total / 2 and ours.coverage > greedy.coverage - 0.01
