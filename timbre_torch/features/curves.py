"""Contours of pitch and loudness, whose shapes the segmental model describes."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_floats, as_rate, unwrap_numpy_scalars
from timbre_torch.audio.mixed_precision import filter_without_tf32
from timbre_torch.audio.stft import Framing
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require, require_choice
from timbre_torch.features import batches, safe_math
from timbre_torch.features.loudness_model import loudness
from timbre_torch.features.pitch import spectra
from timbre_torch.features.pitch.corrections import LEAP_CENTS, find_octave_errors
from timbre_torch.features.pitch.tracker import TrackedPitch, track_pitch
from timbre_torch.features.pitch.yin import HIGHEST_HZ, dip_depths, lag_range, yin_frames

__all__ = ["Contours", "angles", "contours"]

_RATE, _HOP = 44100, 256
FRAME_RATE = _RATE / _HOP
PITCH_TRACKERS = ("hmm", "yin")
SILENCE_RATIO = 1 / 50  # of the loudest frame's sones: some 50 dB down
_WINDOW_SECONDS = 2048 / _RATE
_ORNAMENT_WINDOW_SECONDS = 1024 / _RATE  # which shows the 30 Hz of flutter-tonguing
_ORNAMENT_PEAK = 0.1  # 70 dB SPL
_MIN_CONFIDENCE = 0.4
_YIN_LOWEST_HZ, _YIN_WINDOW = 38, round(0.0464 * _RATE)
_YIN_THRESHOLD, _MAX_APERIODICITY = 0.1, 0.3


class Contours(NamedTuple):
    """From `contours`: a frame every 5.8 ms. Missing values and padding are NaN.

    >>> curves = contours(torch.sin(2 * torch.pi * 440 * torch.arange(4000) / 16000), 16000)
    >>> curves.pitch_cents[20].round(), curves.loudness_sones.shape
    (tensor(6900.), torch.Size([44]))
    """

    pitch_cents: Tensor
    """(batch, time), with A4 at 6900; missing where unvoiced or silent."""
    loudness_sones: Tensor
    """(batch, time); missing where silent."""
    lengths: Tensor
    """(batch,) frames."""


def as_contours(curves: Contours, like: Tensor | None = None) -> Contours:
    """A checked batch, with the type and device of `like` if that is given."""
    shapes = {"pitch_cents": "time", "loudness_sones": "time", "lengths": ""}
    return batches.as_batched_record(curves, shapes, like)


def contours(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    pitch_tracker: str = "hmm",
) -> Contours:
    """Measure the curves of pitch and loudness, at 172 frames a second.

    Gradients reach the waveform from both curves, with the tracker's path and the missing frames
    held.

    Args:
        waveform: (batch, samples), or (samples,) for results without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.
        pitch_tracker: "hmm" is `models.track_pitch`. "yin" is YIN with its brief octave errors
            corrected, which needs a clean sound.

    Returns:
        `Contours` (batch, time), in cents and in sones, with full scale at 90 dB SPL.

    >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(8000) / 16000)
    >>> contours(tone, 16000).pitch_cents[40].round()
    tensor(6900.)
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    require_choice("pitch_tracker", pitch_tracker, PITCH_TRACKERS)
    batch, samples = batches.resample_batch(waveform, sample_rate, lengths, _RATE)
    framing = Framing(batch, samples, _HOP)
    sones, sounding = _measure_loudness(batch, _RATE, samples, _WINDOW_SECONDS)
    if pitch_tracker == "yin":
        cents = _yin_cents(framing, sounding)
    else:
        track = track_pitch(torch.atleast_2d(waveform), sample_rate, lengths)
        cents = _interpolate_cents(track, sones.shape[1])
        cents = cents.where(sounding & framing.valid, torch.nan)
    # A leap is a new note, and breaks the curve.
    cents = cents.masked_fill(F.pad(cents.diff().abs() > LEAP_CENTS, (1, 0)), torch.nan)
    curves = Contours(cents, sones.where(sounding, torch.nan), framing.counts)
    return batches.match_batching(waveform, curves)


def ornament_contours(
    waveform: Tensor, sample_rate: int, lengths: ArrayLike | None = None
) -> Contours:
    """`contours` for ornaments, always of a batch: with half the window, and no doubtful pitch.

    Each sound's peak counts as 70 dB SPL.
    """
    rate, hop = _RATE // 2, _HOP // 2
    batch, samples = batches.resample_batch(waveform, sample_rate, lengths, rate)
    batch = _ORNAMENT_PEAK * batches.normalise_peak(batch)
    sones, sounding = _measure_loudness(batch, rate, samples, _ORNAMENT_WINDOW_SECONDS)
    track = track_pitch(torch.atleast_2d(waveform), sample_rate, lengths)
    confident_hz = track.f0_hz.where(track.confidence > _MIN_CONFIDENCE, torch.nan)
    cents = _interpolate_cents(track._replace(f0_hz=confident_hz), sones.shape[1])
    cents = cents.where(sounding, torch.nan)
    return Contours(cents, sones.where(sounding, torch.nan), (samples - 1) // hop + 1)


def _measure_loudness(
    batch: Tensor, rate: int, lengths: Tensor, seconds: float
) -> tuple[Tensor, Tensor]:
    """The sones (batch, time) under a window of `seconds`, and which frames are not silent."""
    sones = loudness(batch, rate, lengths, window_seconds=seconds, hop_seconds=1 / FRAME_RATE)
    return sones, sones > SILENCE_RATIO * sones.amax(1, keepdim=True)


def _yin_cents(framing: Framing, sounding: Tensor) -> Tensor:
    """YIN's pitch (batch, time) in the `sounding` frames, without brief octave errors; else NaN."""
    lags = lag_range(_RATE, _YIN_LOWEST_HZ, HIGHEST_HZ)
    track = yin_frames(framing, _RATE, lags, _YIN_WINDOW, _YIN_THRESHOLD, dip_depths)
    cents = 6900 + 1200 * safe_math.log2(track.f0_hz / 440)
    cents = cents.where(sounding & (track.aperiodicity < _MAX_APERIODICITY), torch.nan)
    return cents - torch.stack([find_octave_errors(curve) for curve in cents.detach()])


def _interpolate_cents(track: TrackedPitch, count: int) -> Tensor:
    """The pitch in cents, interpolated to (batch, count) at `FRAME_RATE`."""
    voiced = track.f0_hz.isfinite()
    cents = 6900 + 1200 * (track.f0_hz.where(voiced, 440) / 440).log2()
    place = torch.arange(count, device=cents.device) * (_HOP * spectra.FRAME_RATE)
    share, last = (place % _RATE).to(cents) / _RATE, track.lengths[:, None] - 1
    earlier, later = ((place // _RATE + step).minimum(last) for step in (0, 1))
    before, after = cents.gather(1, earlier), cents.gather(1, later)
    joined = voiced.gather(1, earlier) & voiced.gather(1, later)
    joined &= (after - before).abs() < LEAP_CENTS
    return before.lerp(after, share).where(joined, torch.nan)


def smooth_curve(curve: Tensor, seconds: float) -> Tensor:
    """The mean (..., time) of the values that are present under a Hann window; NaN if none is."""
    half = round(seconds * FRAME_RATE / 2)

    def convolve(rows: Tensor) -> Tensor:
        window = torch.hann_window(2 * half + 1, False, dtype=rows.dtype, device=rows.device)
        return F.conv1d(rows[:, None], window[None, None], padding=half)

    # The centre cancels. It only keeps the sums small, and so precise.
    present, centre = curve.isfinite(), curve.detach().nanmean(-1, keepdim=True)
    parts = torch.stack([(curve - centre).where(present, 0), present.to(curve)])
    total, weight = filter_without_tf32(convolve, parts.flatten(0, -2)).view_as(parts)
    return centre + safe_math.divide(total, weight)


@unwrap_numpy_scalars
def angles(curve: ArrayLike, span: float, frame_rate: float = FRAME_RATE) -> Tensor:
    """Turn a curve into the angles of its slope, which `SegmentalModel` takes; with gradients.

    Args:
        curve: (..., time), with NaN where it is missing.
        span: The climb in a second, in the curve's units, that is 45°.
        frame_rate: Frames a second. The default is that of `contours`.

    Returns:
        (..., time) in radians. The first frame, and those at or after a missing value, are NaN.

    >>> angles(torch.tensor([0.0, 0.0, 1.0]), 100, frame_rate=100).rad2deg().round()
    tensor([nan,  0., 45.])
    """
    curve = as_floats("curve", curve)
    batches.require_time_last("curve", curve)
    require(abs(span) > 0, f"span must be a number other than 0, not {span}")
    require(frame_rate > 0, f"frame_rate must be positive, not {frame_rate}")
    return slope_angles(curve, span, frame_rate)


def slope_angles(curve: Tensor, span: float, frame_rate: float = FRAME_RATE) -> Tensor:
    """`angles`, of checked arguments."""
    change, missing = curve.diff(), curve.diff().isnan()
    slope = change.masked_fill(missing, 0) * (frame_rate / span)
    return F.pad(slope.atan().masked_fill(missing, torch.nan), (1, 0), value=torch.nan)
