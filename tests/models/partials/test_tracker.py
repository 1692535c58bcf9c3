import itertools
import math

import numpy as np
import pytest
import torch

from tests.signals import padded, tone
from timbre_torch import InputError, audio
from timbre_torch.features import Peaks, spectral_peaks
from timbre_torch.features.formants import formant_peaks
from timbre_torch.models import AdditiveSynthesizer, GreedyTracker, PartialTracker
from timbre_torch.models.synthesis.additive import snr_db
from timbre_torch.pipelines import track_partials
from timbre_torch.synthetic import scenes

PARAMETERS = {"mu": 0.1, "sigma_f": 25.0, "sigma_a": 0.9, "sigma_fn": 30.0, "sigma_an": 0.7}
FREE = PARAMETERS | {"gate": None, "max_slope_hz": math.inf}


def random_peaks(seed, frames, count):
    random = np.random.default_rng(seed)
    hz = 1000 + random.uniform(-50, 50, count) + random.normal(0, 9, (frames, count)).cumsum(0)
    return np.sort(hz, 1), random.uniform(0.7, 1.3, (frames, count))


def tracks_of(partials):
    parts = partials.frequency_hz.split(partials.track.unique(return_counts=True)[1].tolist())
    return sorted(part.tolist() for part in parts)


def score(hz, amplitude, k, tracks):
    """The paper's g for frame k. Each track is its peaks in three frames; None has ended."""
    mu, sigma_f, sigma_a, sigma_fn, sigma_an = PARAMETERS.values()

    def differences(t, r, j):
        kink = (amplitude[k, j] - 2 * amplitude[k - 1, r] + amplitude[k - 2, t]) / amplitude[k, j]
        return hz[k, j] - 2 * hz[k - 1, r] + hz[k - 2, t], kink

    product, places = 1.0, range(hz.shape[1])
    free = [[p for p in places if all(track[n] != p for track in tracks)] for n in (0, 1)]
    for j in places:
        if own := [track for track in tracks if track[2] == j]:
            bend, kink = differences(*own[0])
            product *= math.exp(-((bend / sigma_f) ** 2) - (kink / sigma_a) ** 2)
        elif pairs := [differences(t, r, j) for t, r in itertools.product(*free)]:
            bend, kink = min(pairs, key=lambda pair: abs(pair[0]))
            product *= 1 - (1 - mu) * math.exp(-((bend / sigma_fn) ** 2))
            product *= 1 - (1 - mu) * math.exp(-((kink / sigma_an) ** 2))
    return product


def brute_force(hz, amplitude, normalise):
    """Every sequence of index vectors."""
    (frames, count), winners = hz.shape, []
    for size in range(count + 1):
        vectors = list(itertools.permutations(range(count), size))
        ways = [
            way
            for way in itertools.product([None, *range(count)], repeat=size)
            if all(way.count(peak) == 1 for peak in way if peak is not None)
        ]
        results = []
        for path in itertools.product(
            itertools.combinations(range(count), size), *[vectors] * (frames - 1)
        ):
            g = alpha = 1.0
            for k in range(2, frames):
                options = {
                    w: score(hz, amplitude, k, list(zip(*path[k - 2 : k], w, strict=True)))
                    for w in ways
                }
                g, alpha = g * options[path[k]], alpha * options[path[k]] / sum(options.values())
            results.append((alpha if normalise else g, g, path))
        winners.append(max(results)[1:])
    path = max(winners)[1]
    return sorted(
        [hz[k, peak] for k, peak in enumerate(track)] for track in zip(*path, strict=True)
    )


@pytest.mark.parametrize("normalise", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_both_searches_equal_brute_force(seed, normalise):
    hz, amplitude = random_peaks(seed, 4, 3)
    wanted, peaks = (
        brute_force(hz, amplitude, normalise),
        Peaks(*map(torch.tensor, (hz, amplitude))),
    )
    for beam in (None, 4096):
        tracker = PartialTracker(**FREE, num_frames=4, beam=beam, normalise=normalise).double()
        assert tracks_of(tracker(peaks)) == wanted


@pytest.mark.parametrize(
    "limits", [{}, {"max_tracks": 1}, {"max_crossings": 0}, {"max_slope_hz": 900.0}]
)
def test_a_wide_beam_equals_viterbi_on_a_sliding_window(limits):
    found = 0
    for seed in range(5):
        peaks = Peaks(*map(torch.tensor, random_peaks(seed, 8, 3)))
        options = PARAMETERS | limits | {"num_frames": 4, "normalise": seed % 2 == 0}
        exact, fast = (PartialTracker(**options, beam=beam)(peaks) for beam in (None, 4096))
        assert tracks_of(exact) == tracks_of(fast)
        found += exact.num_tracks
    assert found >= 5


def test_slopes_carry_tracks_through_a_crossing_unless_it_is_forbidden():
    time = torch.arange(20.0)
    lines = torch.stack([900 + 11 * time, 1100 - 10 * time], 1)
    peaks = Peaks(lines, torch.ones_like(lines))
    assert tracks_of(PartialTracker()(peaks)) == lines.T.tolist()
    for tracker in (GreedyTracker(), PartialTracker(max_crossings=0)):
        assert lines[:, 0].tolist() not in tracks_of(tracker(peaks))


def test_births_deaths_and_the_shortest_partial():
    hz = torch.full((30, 3), torch.nan)
    hz[:12, 0], hz[8:25, 1], hz[20:24, 2] = 500, 900, 1500
    partials = PartialTracker()(Peaks(hz, torch.ones_like(hz), hop_seconds=0.01))
    assert tracks_of(partials) == [[500] * 12, [900] * 17]
    assert partials.time_seconds[partials.births()].tolist() == pytest.approx([0, 0.08])


def test_chirps_keep_their_identities_where_their_peaks_merge():
    for seed in range(5):
        scene = scenes.crossing_chirps(seed)
        assert scenes.keeps_identities(track_partials(scene.waveform, 44100), scene)
        assert not scenes.keeps_identities(GreedyTracker()(scene.peaks()), scene)


def test_links_among_spurious_peaks_beat_the_greedy_ones():
    scene = scenes.voices(1)
    peaks = scenes.cluttered_peaks(scene, 1)
    ours, greedy = (
        scenes.count_links(tracker(peaks), peaks, scene).figures()["link_f1"]
        for tracker in (PartialTracker(), GreedyTracker())
    )
    assert ours > max(0.95, greedy)


@pytest.mark.parametrize("rate", [8000, 44100, 96000])
def test_peaks_are_the_sinusoids_and_no_side_lobes(rate):
    hz, amplitude, phase = torch.tensor(
        [[437.3, 1210.9, 3001.4], [0.8, 0.001, 0.1], [1, -2, 0.5]]
    ).double()
    time = torch.arange(rate // 2).double()[:, None] / rate
    peaks = spectral_peaks((amplitude * (2 * math.pi * hz * time + phase).cos()).sum(1), rate)
    assert peaks.frequency_hz[40].isfinite().sum() == 3
    torch.testing.assert_close(peaks.frequency_hz[40, :3], hz, atol=0.15, rtol=0)
    torch.testing.assert_close(peaks.amplitude[40, :3], amplitude, atol=0, rtol=0.01)
    miss = peaks.phase[40, :3] - phase - 2 * math.pi * hz * 40 * peaks.hop_seconds
    assert miss.cos().min() > 0.9999


def test_the_window_suits_each_sound_of_a_batch():
    sounds = [tone(41, [0.1] * 20, seconds=1), tone(600, [0.1] * 9, vibrato_cents=100)]
    batch, lengths = padded(sounds)
    peaks = spectral_peaks(batch, 44100, lengths)
    assert peaks.window_seconds[0] > 0.09 and peaks.window_seconds[1] < 0.04
    for partials, sound in zip(PartialTracker()(peaks), sounds, strict=True):
        torch.testing.assert_close(partials, PartialTracker()(spectral_peaks(sound, 44100)))


def test_formants_are_the_resonances_of_a_filter():
    from scipy.signal import lfilter

    sound = np.random.default_rng(0).standard_normal(11025)
    for hz in (700, 1800, 3000):
        sound = lfilter([1], [1, -2 * 0.98 * math.cos(2 * math.pi * hz / 11025), 0.98**2], sound)
    found = formant_peaks(torch.tensor(sound), 11025).frequency_hz.nan_to_num()
    for hz in (700, 1800, 3000):
        assert (found - hz).abs().amin(1).median() < 40


def test_each_refinement_lowers_the_residual():
    sound = tone(330, [0.3, 0.2, 0.1], vibrato_cents=60) * torch.linspace(1, 0, 22050)
    synthesizer = AdditiveSynthesizer()
    snr = [
        snr_db(sound, synthesizer.residual(track_partials(sound, 44100, refinements=n), sound))
        for n in range(3)
    ]
    assert snr[0] > 15 and snr[1] > snr[0] + 6 and snr[2] >= snr[1]


@pytest.mark.parametrize("samples", [1, 300, 5000])
def test_silence_has_no_partials(samples):
    assert track_partials(torch.zeros(samples), 44100).num_tracks == 0


@pytest.mark.parametrize("options", [{"mu": 1.0}, {"sigma_f": 0.0}, {"num_frames": 2}, {"beam": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        PartialTracker(**options)


def test_real_speech_is_resynthesised(corpora):
    sound, rate = audio.read(corpora / "sounds" / "speech-female.wav")
    assert snr_db(sound, AdditiveSynthesizer().residual(track_partials(sound, rate), sound)) > 20
