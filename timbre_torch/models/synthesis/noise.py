"""Synthesis of noise from its spectral envelope."""

import functools

import torch
from torch import Tensor, nn

from timbre_torch.arguments import ArrayLike, as_rate, unwrap_numpy_scalars
from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.audio.stft import hop_samples
from timbre_torch.errors import require
from timbre_torch.features.batches import length_mask, row_lengths
from timbre_torch.features.noise import as_spectrum
from timbre_torch.models.synthesis import rng
from timbre_torch.models.synthesis.inverse_fft import overlap_add

__all__ = ["FilteredNoiseSynthesizer"]

_TABLE_STARTS = 1 << 17


class FilteredNoiseSynthesizer(nn.Module):
    """White noise through a filter that is given frame by frame, as levels in bands.

    Each frame is a grain of two hops with that spectrum and random phases. So the filter can be
    no sharper than about `1 / hop_seconds` Hz.

    Args:
        sample_rate: Of the waveform, in Hz.
        hop_seconds: The time between frames, which is rounded to `hop` samples.

    >>> synthesizer = FilteredNoiseSynthesizer(sample_rate=16000)
    >>> noise = synthesizer(torch.tensor([1000.0, 5000.0]), torch.full((1, 100, 2), 0.001))
    >>> noise.shape, round(noise.var().item(), 3)  # 0.001² over 4000 Hz
    (torch.Size([1, 16000]), 0.004)
    """

    @unwrap_numpy_scalars
    def __init__(self, *, sample_rate: int = 44100, hop_seconds: float = 0.01) -> None:
        super().__init__()
        self.sample_rate = as_rate(sample_rate)
        self.hop = hop_samples(hop_seconds, self.sample_rate)

    @unwrap_numpy_scalars
    def forward(
        self,
        band_hz: ArrayLike,
        density: ArrayLike,
        lengths: ArrayLike | None = None,
        *,
        seed: rng.Seed = 0,
        first_frame: int = 0,
    ) -> Tensor:
        """Synthesise noise. Gradients reach `density`.

        Frame t is centred on t hops from the start, and the last fades out over one hop.

        Args:
            band_hz: (bands,), two or more rising frequencies. The spectrum is linear between
                them, and zero outside them.
            density: (batch, time, bands), in amplitude per √Hz: the noise's variance is the
                integral of its square over frequency, at any sample rate. (time, bands) gives a
                result without a batch.
            lengths: (batch,) frames; by default all.
            seed: Whole numbers (batch,), or one number, from which the rows count up.
            first_frame: For a long sound in pieces: the number of this piece's first frame. A
                piece's last hop lacks the next frame, so let pieces overlap by a frame and drop it.

        Returns:
            The waveform (batch, time * hop), which is zero in the padding.
        """
        band_hz, density = as_spectrum(band_hz, density)
        if density.ndim == 2:
            lengths = row_lengths(lengths, density[None], density.shape)
            rows = self.forward(band_hz, density[None], lengths, seed=seed, first_frame=first_frame)
            return rows[0]
        require((band_hz.diff() > 0).all(), "band_hz must rise")
        batch, frames, _ = density.shape
        device = density.device
        valid = length_mask(row_lengths(lengths, density), frames)
        density = density.where(valid[..., None], 0)
        bin_hz = self.sample_rate / (2 * self.hop)
        magnitude = self._bin_magnitudes(band_hz.to(density), density, bin_hz)

        seeds = rng.row_seeds(seed, batch, device)[:, None]
        frame = first_frame + torch.arange(frames, device=device)
        # A grain's phases are a stretch of one long table, which spares drawing each.
        start = (rng.uniform(seeds, frame) * _TABLE_STARTS).long()
        phasors = _phasors(self.hop + 1, density.dtype, device)[start]
        grains = torch.fft.irfft(magnitude * phasors, 2 * self.hop, norm="forward")
        before, after = grains.chunk(2, dim=2)
        return overlap_add(before, after, self._window(magnitude))

    def _bin_magnitudes(self, band_hz: Tensor, density: Tensor, bin_hz: float) -> Tensor:
        """Magnitudes (batch, time, bins) that give a grain the density's variance."""
        hz = torch.arange(self.hop + 1, device=density.device).to(density) * bin_hz
        below = torch.bucketize(hz, band_hz[1:-1].contiguous())
        share = (hz - band_hz[below]) / (band_hz[below + 1] - band_hz[below])
        inside = (share >= 0) & (share <= 1) & (hz > 0)
        bands = torch.arange(len(band_hz), device=density.device)[:, None]
        weights = ((bands == below) * (1 - share) + (bands == below + 1) * share) * inside
        with without_autocast(density):
            return density @ (weights * (bin_hz / 2) ** 0.5)

    def _window(self, like: Tensor) -> Tensor:
        """The Vorbis window, whose overlapping halves keep the power of independent grains."""
        time = (torch.arange(2 * self.hop, device=like.device).to(like) + 0.5) / (2 * self.hop)
        return (torch.pi / 2 * (torch.pi * time).sin().square()).sin()


@functools.lru_cache(maxsize=4)
def _phasors(bins: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A view (starts, bins) of overlapping stretches of random numbers on the unit circle."""
    with torch.inference_mode(False):
        phase = 2 * torch.pi * rng.uniform(torch.arange(_TABLE_STARTS + bins, device=device))
        return torch.complex(phase.to(dtype).cos(), phase.to(dtype).sin()).unfold(0, bins, 1)
