"""Telling the tracks that are sinusoids from those that chance makes in noise."""

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features.noise import NoiseEnvelope, noise_envelope
from timbre_torch.features.pitch.yin import PitchTrack, yin
from timbre_torch.models.synthesis.additive import AdditiveSynthesizer
from timbre_torch.models.synthesis.partials import Partials

__all__: list[str] = []

# Measured on coloured Gaussian noise. Its tracks hardly last so many windows, and their mean
# prominence scatters about this level, the less the longer they are.
_LONGEST_CHANCE_WINDOWS = 5.0
_CHANCE_DB, _CHANCE_SPREAD_DB = 10.0, 5.0
_WINDOW_NOISE_BINS = 2.0  # the equivalent noise bandwidth of the Blackman-Harris window
# Less is asked of a track that follows a harmonic for this share of its points.
_HARMONIC_SHARE, _HARMONIC_WINDOWS, _HARMONIC_DB = 0.6, 1.0, 6.0
_HARMONIC_TOLERANCE, _HIGHEST_HARMONIC = 0.15, 40  # in multiples of the pitch
_PITCH_TOLERANCE, _PITCH_HARMONICS = 0.2, 12  # the same, for the points that sharpen the pitch
_HARMONIC_BINS = 1.25  # or else, around a high pitch's harmonics, much noise would pass
_MIN_PITCH_HZ, _MAX_PITCH_HZ, _YIN_THRESHOLD, _MAX_APERIODICITY = 50.0, 1500.0, 0.15, 0.35


def drop_noise_tracks(
    partials: Partials, waveform: Tensor, sample_rate: int, window_seconds: float
) -> Partials:
    """The tracks that are too long, too prominent or too harmonic to be noise.

    `partials` are the measured peaks of `waveform` (samples,), under that Blackman-Harris window.
    """
    residual = AdditiveSynthesizer(sample_rate=sample_rate).residual(partials, waveform)
    floor = _smooth_in_time(noise_envelope(residual, sample_rate), window_seconds / 2)
    del residual
    born, time = partials.births(), partials.time_seconds
    track = born.cumsum(0) - 1
    frame = (time / floor.hop_seconds).round().long().clamp(0, len(floor.density) - 1)

    def track_means(values: Tensor) -> Tensor:
        sums = _group_sums(values.to(partials.amplitude), track, partials.num_tracks)
        return sums / track.bincount()

    windows = (time[born.roll(-1)] - time[born]) / window_seconds
    prominence_db = track_means(_prominence_db(partials, frame, floor, window_seconds))
    is_prominent = prominence_db >= _CHANCE_DB + _CHANCE_SPREAD_DB / windows.sqrt()
    is_sure = is_prominent | (windows >= _LONGEST_CHANCE_WINDOWS)

    # The upper harmonics of speech and of vibrato move fast, so their tracks are short and blurred.
    if sample_rate > 2 * _MAX_PITCH_HZ:
        pitch = yin(
            waveform,
            sample_rate,
            min_hz=_MIN_PITCH_HZ,
            max_hz=_MAX_PITCH_HZ,
            hop_seconds=floor.hop_seconds,
            threshold=_YIN_THRESHOLD,
        )
        f0_hz = _refine_pitch(pitch, partials.select(is_sure[track]), frame[is_sure[track]])
        tolerance = (_HARMONIC_BINS / window_seconds / f0_hz).clamp_max(_HARMONIC_TOLERANCE)
        multiple = partials.frequency_hz / f0_hz[frame]
        on_harmonic = _near_harmonic(multiple, tolerance[frame], _HIGHEST_HARMONIC)
        is_plausible = (windows >= _HARMONIC_WINDOWS) & (prominence_db >= _HARMONIC_DB)
        is_sure |= is_plausible & (track_means(on_harmonic) >= _HARMONIC_SHARE)

    kept = partials.select(is_sure[track])
    return kept._replace(track=kept.births().cumsum(0) - 1)


def _smooth_in_time(noise: NoiseEnvelope, seconds: float) -> NoiseEnvelope:
    """One sound's envelope, with its power averaged over about so many `seconds`."""
    reach = int(seconds / noise.hop_seconds / 2)
    power = F.avg_pool1d(noise.density.square().T, 2 * reach + 1, 1, reach, count_include_pad=False)
    return noise._replace(density=power.T.sqrt())


def _prominence_db(
    points: Partials, frame: Tensor, floor: NoiseEnvelope, window_seconds: float
) -> Tensor:
    """Each point's power (points,) over that of the noise which the window lets into its peak."""
    band_hz, power = floor.band_hz, floor.density.square()
    band = torch.bucketize(points.frequency_hz.contiguous(), band_hz[1:-1])
    share = (points.frequency_hz - band_hz[band]) / band_hz.diff()[band]
    power_per_hz = power[frame, band].lerp(power[frame, band + 1], share.to(power))
    noise_power = power_per_hz * _WINDOW_NOISE_BINS / window_seconds
    ratio = points.amplitude.square() / 2 / noise_power.clamp_min(1e-30)
    return 10 * ratio.clamp_min(1e-30).log10()


def _refine_pitch(pitch: PitchTrack, points: Partials, frame: Tensor) -> Tensor:
    """Each frame's pitch (time,), fitted to those of the `points` that are its low harmonics.

    YIN alone is too coarse to place a high harmonic. A frame with under two such points has NaN.
    """
    voiced_hz = pitch.f0_hz.where(pitch.aperiodicity < _MAX_APERIODICITY, torch.nan)
    multiple = points.frequency_hz / voiced_hz[frame]
    fits = _near_harmonic(multiple, _PITCH_TOLERANCE, _PITCH_HARMONICS)
    number, frame, frames = multiple[fits].round(), frame[fits], len(voiced_hz)
    weight = points.amplitude[fits] * number
    f0_hz = _group_sums(weight * points.frequency_hz[fits], frame, frames)
    f0_hz /= _group_sums(weight * number, frame, frames)
    return f0_hz.where(frame.bincount(minlength=frames) >= 2, torch.nan)


def _near_harmonic(multiple: Tensor, tolerance: Tensor | float, highest: int) -> Tensor:
    """Whether each `multiple` of a pitch is near a whole number from 1 to `highest`."""
    return (multiple - multiple.round().clamp(1, highest)).abs() < tolerance


def _group_sums(values: Tensor, group: Tensor, num_groups: int) -> Tensor:
    return values.new_zeros(num_groups).index_add_(0, group, values)
