"""From a sound to its partials and its noise, and back."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch import limits
from timbre_torch.arguments import ArrayLike, as_count, as_rate
from timbre_torch.audio.waveforms import as_mono, as_samples
from timbre_torch.features.noise import NoiseEnvelope, noise_envelope
from timbre_torch.features.peaks import spectral_peaks
from timbre_torch.features.pitch.yin import PitchTrack, yin
from timbre_torch.models.partials.tracker import PartialTracker
from timbre_torch.models.synthesis.additive import MAX_FADE_SECONDS, AdditiveSynthesizer, snr_db
from timbre_torch.models.synthesis.envelope_noise import render_noise
from timbre_torch.models.synthesis.partials import Partials

__all__ = ["track_partials"]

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


@torch.no_grad()
def track_partials(
    waveform: ArrayLike,
    sample_rate: int,
    *,
    tracker: nn.Module | None = None,
    refinements: int = 2,
    leave_noise: bool = False,
    **options: Any,
) -> Partials:
    """Find a sound's partials: pick its spectral peaks, link them, and fit them to the waveform.

    The linking and the fitting run on the CPU, and pass no gradient.

    Args:
        waveform: One sound (samples,).
        sample_rate: In Hz.
        tracker: From `Peaks` to `Partials`; by default a `PartialTracker`.
        refinements: How many times to fit amplitudes and phases. 0 keeps the measured peaks.
        leave_noise: Drop the short, faint tracks that noise makes, before the fitting. That noise
            then stays in the residual, for `noise_envelope` to measure.
        **options: For `spectral_peaks`.

    Returns:
        The `Partials`, on the device of `waveform`.

    >>> tone = 0.5 * torch.cos(2 * torch.pi * 440 * torch.arange(8000) / 16000)
    >>> partials = track_partials(tone * torch.hann_window(8000), 16000)
    >>> partials.num_tracks, partials.frequency_hz.median().round()
    (1, tensor(440.))
    """
    waveform, sample_rate = as_mono(as_samples(waveform)), as_rate(sample_rate)
    refinements = as_count("refinements", refinements, 0)
    peaks = spectral_peaks(waveform, sample_rate, **options)
    partials, hop_seconds = (tracker or PartialTracker())(peaks), peaks.hop_seconds
    window_seconds = peaks.window_seconds
    del peaks
    if leave_noise and len(partials.track):
        assert window_seconds is not None
        partials = drop_noise_tracks(partials, waveform, sample_rate, window_seconds.item())
    # The fitting takes a fade to last one hop.
    if refinements and len(partials.track) and hop_seconds <= MAX_FADE_SECONDS:
        _refine(partials, waveform, sample_rate, round(hop_seconds * sample_rate), refinements)
    return partials


def _refine(partials: Partials, waveform: Tensor, sample_rate: int, hop: int, rounds: int) -> None:
    """Change amplitudes and phases in place, the loudest track first. No step raises the error."""
    from timbre_torch.kernels.cpu.sinusoids import Track, empty_room, refine

    _, time, hz, amplitude, phase = partials
    assert phase is not None
    births = partials.births().nonzero()[:, 0].cpu()
    edges = torch.cat([births, births.new_tensor([len(time)])])
    points = torch.stack([hz, amplitude, phase]).cpu().double()
    frequency, level, cycles = points[0].div_(sample_rate), points[1], points[2].div_(2 * torch.pi)
    order = torch.segment_reduce(level, "max", offsets=edges).argsort(descending=True)
    spans = edges.unfold(0, 2, 1)[order]
    starts = (time.cpu()[spans[:, 0]].double() * sample_rate / hop).round() * hop
    residual = waveform.detach().to("cpu", torch.float32, copy=True).contiguous().numpy()
    track = Track(frequency.numpy(), level.numpy(), cycles.numpy())
    room = empty_room(int(edges.diff().max()))
    refine(residual, track, spans.numpy(), starts.numpy(), float(hop), rounds, room)
    amplitude.copy_(level)
    phase.copy_(cycles.sub_(cycles.round()).mul_(2 * torch.pi))


class Decomposition(NamedTuple):
    """A recording's partials, what they leave of it (samples,), and the envelope of that."""

    partials: Partials
    residual: Tensor
    noise: NoiseEnvelope | None
    snr_db: float


def decompose(waveform: Tensor, sample_rate: int, *, noise: bool, **options: Any) -> Decomposition:
    """Take the mean out of `waveform` in place, and track it with `options`."""
    waveform -= waveform.mean()
    partials = track_partials(waveform, sample_rate, leave_noise=noise, **options)
    residual = AdditiveSynthesizer(sample_rate=sample_rate).residual(partials, waveform)
    envelope = noise_envelope(residual, sample_rate) if noise else None
    return Decomposition(partials, residual, envelope, snr_db(waveform, residual))


def resynthesise(
    partials: Partials,
    noise: NoiseEnvelope | None,
    seconds: float | None,
    sample_rate: int,
    *,
    stretch: float,
    semitones: float,
    seed: int,
    name: str,
) -> Tensor:
    """The sound (samples,), stretched and transposed. With no `seconds` it lasts until it fades.

    `name` is for the error if it would be too long.
    """
    if seconds:
        end = stretch * seconds
    else:
        last_point = partials.time_seconds.max().item() if partials.num_tracks else 0
        last_frame = (len(noise.density) - 1) * noise.hop_seconds if noise else last_point
        end = stretch * max(last_point, last_frame)
    limits.SECONDS.check(end, name)
    length = max(1, round((end if seconds else end + MAX_FADE_SECONDS) * sample_rate))
    partials = partials.changed(stretch=stretch, semitones=semitones)
    waveform = AdditiveSynthesizer(sample_rate=sample_rate)(partials, length)
    if noise:
        noise = noise.changed(stretch=stretch, semitones=semitones)
        waveform += render_noise(noise, sample_rate, length, seed=seed)
    return waveform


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
