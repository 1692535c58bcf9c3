"""The amplitudes of a note's partials, frame by frame."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import (
    ArrayLike,
    as_count,
    as_like,
    as_rate,
    expand_to_batch,
    unwrap_numpy_scalars,
)
from timbre_torch.audio import stft
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.errors import require
from timbre_torch.features import safe_math
from timbre_torch.features.bands import partial_ratios
from timbre_torch.features.batches import as_record, frame_batch, match_batching

__all__ = ["Harmonics", "harmonics"]

# A Blackman window of eight periods leaves a gap between partials, in which noise is measured.
_PERIODS = 8
_MIN_WINDOW_SECONDS = 0.02
_LOBE = 6  # half the main lobe, in bins of an FFT twice as long as the window
_RANGE_DB = 90.0  # further under a frame's strongest partial lie leakage and rounding
_PITCH_RANGE_CENTS, _PITCH_STEPS = 150, 61
_MAX_STRETCH, _STRETCH_STEPS = 1.35, 48  # of the highest partial
_STRETCH_FRAMES = 4
_MIN_AUDIBLE_SHARE = 0.25  # of a note's energy at its partials' frequencies


class Harmonics(NamedTuple):
    """Partials by frame, from `harmonics`. Frame t is centred on t hops from the start.

    >>> tone = torch.sin(2 * torch.pi * 222 * torch.arange(8000) / 16000)
    >>> partials = harmonics(tone, 16000, 220.0, num_partials=4)
    >>> partials.amplitude.shape, partials.f0_hz[25].round()
    (torch.Size([50, 4]), tensor(222.))
    """

    amplitude: Tensor
    """(batch, time, partials), linear; 0 above the frequency limit and in padding."""
    audible: Tensor
    """(batch, time, partials): false above the limit, under the noise and in padding."""
    f0_hz: Tensor
    """(batch, time): the frequency of the first partial."""
    inharmonicity: Tensor
    """(batch,): B, which puts partial k at k f0 sqrt((1 + B k²) / (1 + B))."""
    lengths: Tensor
    """(batch,) frames."""
    noise: Tensor
    """(batch, time, partials), linear: what as wide a band holds in the gaps beside a partial."""

    def pitched(self) -> Tensor:
        """Whether each note's partials stand out from its noise.

        Returns:
            (batch,): true if audible partials hold over a quarter of all partials' energy.

        >>> noise = torch.randn(8000, generator=torch.Generator().manual_seed(0))
        >>> harmonics(noise, 16000, 220.0).pitched()
        tensor(False)
        """
        amplitude, audible, *_ = as_harmonics(self)
        power = amplitude.square()
        return (power * audible).sum((-2, -1)) > _MIN_AUDIBLE_SHARE * power.sum((-2, -1))


def as_harmonics(partials: Harmonics) -> Harmonics:
    """With the fields that later steps read as checked tensors. A batch is not added."""
    by_partial = "time partials"
    shapes = {"amplitude": by_partial, "audible": by_partial, "f0_hz": "time", "lengths": ""}
    return as_record(partials, shapes)


@unwrap_numpy_scalars
def harmonics(
    waveform: ArrayLike,
    sample_rate: int,
    f0_hz: ArrayLike | float,
    lengths: ArrayLike | None = None,
    *,
    num_partials: int = 32,
    max_hz: float = 10000.0,
    hop_seconds: float = 0.01,
    min_snr_db: float = 6.0,
) -> Harmonics:
    """Measure the partials of notes whose pitch is roughly known.

    The pitch of each frame is measured within 150 cents of the note's, and so is the stretch of
    a stiff string's partials. Gradients reach the waveform from `amplitude`, `noise` and `f0_hz`,
    with each partial's bins and the inharmonicity held.

    Args:
        waveform: (batch, samples), or (samples,) for results without a batch.
        sample_rate: In Hz.
        f0_hz: (batch,) or one for all: each note's pitch. Where it is NaN, the note is silent.
        lengths: (batch,) samples. The default is all of them.
        num_partials: How many to measure, from the first.
        max_hz: Partials above this, or above the Nyquist frequency, are 0 and not audible.
        hop_seconds: From one frame to the next, rounded to whole samples.
        min_snr_db: An audible partial stands this far above the spectrum between the partials.

    Returns:
        The `Harmonics` of each frame.

    >>> tone = 0.5 * torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000)
    >>> partials = harmonics(tone, 16000, 220.0, num_partials=2)
    >>> round(partials.amplitude[25, 0].item(), 3), partials.audible[25].tolist()
    (0.5, [True, False])
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    framing = frame_batch(waveform, sample_rate, lengths, hop_seconds)
    batch, valid, energy = framing.batch, framing.valid, framing.amplitudes().square()
    pitch = expand_to_batch("f0_hz", as_like("f0_hz", f0_hz, batch), len(batch))
    fits = ((pitch >= 10) & pitch.isfinite()) | pitch.isnan()
    require(fits.all(), "f0_hz must be finite and at least 10 Hz, or NaN for no pitch")
    num_partials = as_count("num_partials", num_partials)

    power = batch.new_zeros(*valid.shape, num_partials)
    gaps = batch.new_zeros(*valid.shape, num_partials + 1)
    track = pitch[:, None].repeat(1, valid.shape[1])
    inharmonicity = torch.zeros_like(pitch)
    seconds = (_PERIODS / pitch).clamp_min(_MIN_WINDOW_SECONDS)
    windows = enumerate((seconds * sample_rate).tolist())
    sizes = {row: stft.fast_fft_size(size) for row, size in windows if not math.isnan(size)}
    for size in sorted(set(sizes.values())):
        rows = framing.counts.new_tensor([row for row, own in sizes.items() if own == size])
        frames, bin_hz = framing.frames(size, rows=rows), sample_rate / (2 * size)
        comb = _Comb(pitch[rows] / bin_hz, num_partials, min(max_hz / bin_hz, size - _LOBE))
        probes = stft.sample_frames(frames.detach(), energy[rows], _STRETCH_FRAMES)
        inharmonicity[rows] = comb.fit_stretch(_spectra(probes))
        for note, time in stft.frame_chunks(frames, valid[rows], 2 * size):
            own, between, f0_bins = comb.measure(_spectra(frames[note, time]), note)
            power[rows[note], time, : comb.count] = own
            gaps[rows[note], time, : comb.count + 1] = between
            track[rows[note], time] = f0_bins * bin_hz

    audible = power > _noise_floor(gaps.detach(), valid) * 10 ** (min_snr_db / 10)
    audible &= power > power.amax(-1, keepdim=True) * 10 ** (-_RANGE_DB / 10)
    noise = safe_math.sqrt((gaps[..., :-1] + gaps[..., 1:]) / 2) * (power > 0)
    result = Harmonics(safe_math.sqrt(power), audible, track, inharmonicity, framing.counts, noise)
    return match_batching(waveform, result)


def harmonic_series(f0: Tensor, count: int) -> Tensor:
    """The first `count` multiples (batch, count) of `f0` (batch,)."""
    return f0[:, None] * torch.arange(1, count + 1, dtype=f0.dtype, device=f0.device)


def _spectra(frames: Tensor) -> Tensor:
    """Power spectra, scaled so that a sinusoid's bins sum to its squared amplitude."""
    size = frames.shape[-1]
    window = stft.make_window("blackman", size, frames)
    return stft.power_spectra(frames, window * (2 / size) ** 0.5 / window.norm(), 2 * size)


def _noise_floor(gaps: Tensor, valid: Tensor) -> Tensor:
    """The noise in each partial's band: the mean of the four nearest gaps over three frames."""
    sums = F.avg_pool2d(F.pad(gaps, (1, 1), mode="replicate"), (3, 4), stride=1, padding=(1, 0))
    counts = F.avg_pool1d(valid.to(gaps), 3, stride=1, padding=1)
    return sums / counts[..., None]


class _Comb:
    """Where the partials of notes with one window size lie. Frequencies are in FFT bins.

    A comb's score is the sum of the fourth roots of the power under its teeth, so that many weak
    partials outweigh one strong one. A tooth above `limit` is put on bin 0, which scores nothing.
    """

    def __init__(self, f0: Tensor, num_partials: int, limit: float) -> None:
        # Partials that are over the limit in every note need no work.
        under_limit = int(limit / f0.detach().min() * 2 ** (_PITCH_RANGE_CENTS / 1200)) + 2
        self.count, self.limit = min(num_partials, under_limit), limit
        like: dict[str, Any] = {"dtype": f0.dtype, "device": f0.device}
        self.lobe = torch.arange(-_LOBE, _LOBE + 1, **like)
        self.stretches = torch.linspace(1, _MAX_STRETCH, _STRETCH_STEPS, **like)
        self.inside = harmonic_series(f0, self.count) < limit  # (notes, partials)
        cents = torch.linspace(-_PITCH_RANGE_CENTS, _PITCH_RANGE_CENTS, _PITCH_STEPS, **like)
        self.pitches = f0[:, None] * (cents / 1200).exp2()  # (notes, candidates)

    @torch.no_grad()
    def fit_stretch(self, spectra: Tensor) -> Tensor:
        """Take the inharmonicity (notes,) that best fits `spectra` (notes, frames, bins)."""
        highest = self.inside.sum(1, keepdim=True).clamp_min(4)
        candidates = (self.stretches.square() - 1) / highest.square()
        scores = torch.empty_like(candidates)
        for note, spectrum in enumerate(spectra):
            ratios = partial_ratios(candidates[note], self.count)
            bins = (ratios[:, None] * self.pitches[note, :, None]).add_(0.5)
            teeth = bins.clamp_max_(spectrum.shape[1] - 1).mul_(self.inside[note]).int()
            roots = F.pad(spectrum[:, 1:].T.sqrt().sqrt(), (0, 0, 1, 0)).contiguous()
            sums = F.embedding_bag(teeth.flatten(0, 1), roots, mode="sum")  # in every frame at once
            scores[note] = sums.view(_STRETCH_STEPS, _PITCH_STEPS, -1).amax(1).sum(1)
        scores[:, 0] *= 1.02  # a note is harmonic unless it clearly is not
        inharmonicity = candidates.gather(1, scores.argmax(1, keepdim=True))[:, 0]
        self.ratios = partial_ratios(inharmonicity, self.count)
        teeth = (self.pitches[..., None] * self.ratios[:, None] + 0.5).long()
        self.teeth = teeth.clamp_max(spectra.shape[2] - 1) * self.inside[:, None]
        return inharmonicity

    def measure(self, spectra: Tensor, note: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `spectra` (frames, bins) of `note` (frames,): the power of the partials, the power
        that as wide a band has in the gaps around them, and the pitch."""
        ratios, f0 = self.ratios[note], self._best_pitch(spectra, note)
        expected, lobe = f0 * ratios, self.lobe
        bins = expected.round()[..., None] + lobe
        band = _gather_bins(spectra, bins)
        centroids = safe_math.divide((band * bins).sum(2), band.sum(2))
        centroids = centroids.where(centroids.isfinite(), expected)
        # Real partials stray from the comb, but a band must not slide onto a neighbour's lobe.
        reach = (f0 / 2 - _LOBE).clamp_min(0)
        centres = expected + (centroids.detach() - expected).clamp(-reach, reach)
        power = _gather_bins(spectra, centres[..., None] + lobe).sum(2) * (expected < self.limit)

        half_gaps = F.pad(expected, (1, 0)).diff() / 2
        middles = torch.cat([expected - half_gaps, expected[:, -1:] + half_gaps[:, -1:]], 1)
        gaps = _gather_bins(spectra, middles[..., None] + lobe[_LOBE - 1 : _LOBE + 2]).mean(2)
        measured = safe_math.divide((power * centroids / ratios).sum(1), power.sum(1))
        given = self.pitches[note, _PITCH_STEPS // 2]
        return power, gaps * len(lobe), measured.where(measured.isfinite(), given)

    @torch.no_grad()
    def _best_pitch(self, spectra: Tensor, note: Tensor) -> Tensor:
        """(frames, 1): the candidate whose comb scores highest."""
        roots, teeth = spectra.sqrt().sqrt_(), self.teeth[note]
        roots[:, 0] = 0
        scores = roots.gather(1, teeth.flatten(1)).view_as(teeth).sum(2)
        return self.pitches[note].gather(1, scores.argmax(1, keepdim=True))


def _gather_bins(spectra: Tensor, bins: Tensor) -> Tensor:
    """The values of `spectra` (frames, bins) nearest to `bins` (frames, ...)."""
    index = (bins + 0.5).long().clamp_(0, spectra.shape[1] - 1)
    return spectra.gather(1, index.flatten(1)).view_as(index)
