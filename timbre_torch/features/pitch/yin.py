"""The YIN pitch tracker of de Cheveigné and Kawahara."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_rate, unwrap_numpy_scalars
from timbre_torch.audio.stft import Framing, fast_fft_size, frame_chunks
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require
from timbre_torch.features import safe_math
from timbre_torch.features.batches import frame_batch, match_batching

__all__ = ["PitchTrack", "yin"]

# A semitone beyond A0 and C8: pianos are tuned wider than equal temperament.
LOWEST_HZ = 25.9
HIGHEST_HZ = 4440.0
# A windowed sinc, at 0.5, 1.5, 2.5... samples to either side.
_SINC = [(-1) ** n / (n + 0.5) * math.cos(math.pi * (n + 0.5) / 24) for n in range(12)]
_HALFWAY_TAPS = [tap / (2 * sum(_SINC)) for tap in _SINC]


class PitchTrack(NamedTuple):
    """Pitch by frame, from `yin`. Frame t is centred on t hops from the start.

    >>> track = yin(torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000), 16000)
    >>> track.f0_hz[track.aperiodicity < 0.1].median().round()
    tensor(220.)
    """

    f0_hz: Tensor
    """(batch, time); NaN in silence and in padding."""
    aperiodicity: Tensor
    """(batch, time): from 0 for a periodic frame to 1 for noise, silence and padding."""
    lengths: Tensor
    """(batch,) frames."""


@unwrap_numpy_scalars
def yin(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    min_hz: float = LOWEST_HZ,
    max_hz: float = HIGHEST_HZ,
    hop_seconds: float = 0.01,
    window_seconds: float | None = None,
    threshold: float = 0.1,
) -> PitchTrack:
    """Track the fundamental frequency, by de Cheveigné and Kawahara's YIN.

    Periods of under eight samples are coarse: resample such sounds upwards. Gradients reach the
    waveform from the pitch and the aperiodicity, with each frame's whole lag held.

    Args:
        waveform: (batch, samples), or (samples,) for results without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.
        min_hz: The lowest pitch sought; by default a semitone under A0.
        max_hz: The highest; by default a semitone over C8.
        hop_seconds: From one frame to the next, rounded to whole samples.
        window_seconds: What is compared with its shifted self; by default a period of `min_hz`.
        threshold: A frame takes the shortest period whose aperiodicity is under this, or else the
            most periodic one.

    Returns:
        A `PitchTrack` (batch, time).

    >>> tone = torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000)
    >>> round(yin(tone, 16000).f0_hz.median().item())
    220
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    framing = frame_batch(waveform, sample_rate, lengths, hop_seconds)
    require(
        0 < min_hz < min(max_hz, sample_rate / 2),
        f"min_hz={min_hz} must be positive, and under max_hz={max_hz} and half the sample rate",
    )
    min_lag, max_lag = lag_range(sample_rate, min_hz, max_hz)
    window = max_lag if window_seconds is None else round(window_seconds * sample_rate)
    require(window >= 2, f"window_seconds={window_seconds} is under two samples")

    track = yin_frames(framing, sample_rate, (min_lag, max_lag), window, threshold, fine_dip_depths)
    return match_batching(waveform, track)


def yin_frames(
    framing: Framing,
    sample_rate: int,
    lags: tuple[int, int],
    window: int,
    threshold: float,
    measure_dips: Callable[[Tensor, int], Tensor],
) -> PitchTrack:
    """`yin` of a checked batch, in samples, with either way of finding the dips' depths."""
    min_lag, max_lag = lags
    frames = framing.frames(window, ahead=max_lag)
    f0_hz = frames.new_full(frames.shape[:2], torch.nan)
    aperiodicity = frames.new_ones(frames.shape[:2])
    for at in frame_chunks(frames, framing.valid, frames.shape[2]):
        differences = difference_function(frames[at], window)
        depths = measure_dips(differences, min_lag)
        period, depth = choose_period(differences, depths, min_lag, threshold)
        f0_hz[at] = (sample_rate / period).where(depth.isfinite(), torch.nan)
        aperiodicity[at] = depth
    return PitchTrack(f0_hz, aperiodicity.clamp(0, 1), framing.counts)


def lag_range(sample_rate: int, min_hz: float, max_hz: float) -> tuple[int, int]:
    """The shortest period in samples, and one past the longest, which its parabola needs."""
    return max(2, math.floor(sample_rate / max_hz)), math.ceil(sample_rate / min_hz) + 1


def difference_function(frames: Tensor, window: int) -> Tensor:
    """The sum over j < window of (x[j] - x[j + lag])², for every lag that fits in the frames.

    (..., window + max_lag) -> (..., max_lag + 1).
    """
    # The difference ignores an offset, but the rounding of its three terms does not.
    frames = frames - frames[..., :1]
    size, num_lags = fast_fft_size(frames.shape[-1]), frames.shape[-1] - window + 1
    spectrum = torch.fft.rfft(frames, size) * torch.fft.rfft(frames[..., :window], size).conj()
    correlation = torch.fft.irfft(spectrum, size)[..., :num_lags]
    squares = frames.square()
    energy_change = (squares[..., window:] - squares[..., : num_lags - 1]).cumsum(-1)
    result = 2 * (correlation[..., :1] - correlation)
    result[..., 1:] += energy_change
    return result.clamp_min(0)


def cumulative_mean_normalise(differences: Tensor) -> Tensor:
    """Divide each lag's difference by the mean of those up to it; 1 where that is zero."""
    total = differences.cumsum(-1)
    lags = torch.arange(differences.shape[-1], device=differences.device)
    return torch.where(total > 0, safe_math.divide(differences * lags, total), 1)


def dip_depths(differences: Tensor, min_lag: int) -> Tensor:
    """The normalised difference at each of its local minima, interpolated; inf elsewhere.

    The result starts at `min_lag` and leaves out the last lag.
    """
    curve = cumulative_mean_normalise(differences)[..., min_lag - 1 :]
    before, centre, after = curve[..., :-2], curve[..., 1:-1], curve[..., 2:]
    is_dip = (centre < before) & (centre <= after)
    return _vertex_value(before, centre, after).where(is_dip, torch.inf)


def fine_dip_depths(differences: Tensor, min_lag: int) -> Tensor:
    """`dip_depths`, for dips too narrow for a parabola through whole lags.

    A bright tone has those. Its period would lose to a multiple that falls nearer a whole lag.
    """
    reach, num_lags = len(_HALFWAY_TAPS), differences.shape[-1]
    depths = dip_depths(differences, min_lag)
    if num_lags <= min_lag + reach:
        return depths
    # The difference is even in the lag. Past the last lags it is unknown, so those stay coarse.
    mirrored = torch.cat([differences[..., 1 : reach + 1].flip(-1), differences], -1)
    count = num_lags - reach
    halfway = torch.zeros_like(differences[..., :count])  # at each lag + 0.5
    for step, tap in enumerate(_HALFWAY_TAPS):
        halfway.add_(mirrored[..., reach - step :][..., :count], alpha=tap)
        halfway.add_(mirrored[..., reach + step + 1 :][..., :count], alpha=tap)

    whole = differences[..., min_lag - 1 : count + 1]
    before, centre, after = whole[..., :-2], whole[..., 1:-1], whole[..., 2:]
    early, late = halfway[..., min_lag - 1 : -1], halfway[..., min_lag:]
    # The parabola goes through the lowest of the three half steps, and its neighbours.
    floor = _vertex_value(early, centre, late)
    floor = _vertex_value(before, early, centre).where(early < centre, floor)
    floor = _vertex_value(centre, late, after).where(late < centre.minimum(early), floor)
    is_dip = (centre < before) & (centre <= after) & floor.isfinite()
    lags = torch.arange(min_lag, count, device=differences.device)
    totals = differences.cumsum(-1)[..., min_lag:count]
    fine = safe_math.divide(floor.where(is_dip, 0) * lags, totals).where(is_dip, torch.inf)
    fine = F.pad(fine, (0, depths.shape[-1] - fine.shape[-1]), value=torch.inf)
    return torch.where(depths.isfinite() & (fine < depths), fine, depths)


def _vertex_value(before: Tensor, centre: Tensor, after: Tensor) -> Tensor:
    """The value at which the parabola through three evenly spaced values turns."""
    return centre - safe_math.divide((after - before).square(), 8 * (before + after - 2 * centre))


def choose_period(
    differences: Tensor, depths: Tensor, min_lag: int, threshold: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The period in samples of the first dip under `threshold`, else the deepest; and its depth.

    With no dip the depth is inf, and the period means nothing.
    """
    # All dips under the threshold tie, and a tie goes to the first.
    choice = depths.clamp_min(threshold).argmin(-1, keepdim=True)
    # The raw difference places the period between samples, because normalising tilts its dips.
    lag = choice + min_lag
    offset = safe_math.parabola_vertex(*(differences.gather(-1, lag + step) for step in (-1, 0, 1)))
    return (lag + offset.clamp(-1, 1))[..., 0], depths.gather(-1, choice)[..., 0]
