"""Synthesis of noise from its spectral envelope."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch.errors import require
from timbre_torch.features.frames import hop_samples, length_mask
from timbre_torch.inference.hmm.chain import batch_lengths
from timbre_torch.models.synthesis import draws

__all__ = ["FilteredNoiseSynthesizer"]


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

    def __init__(self, *, sample_rate: int = 44100, hop_seconds: float = 0.01) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.hop = hop_samples(hop_seconds, sample_rate)

    def forward(
        self,
        band_hz: Tensor,
        density: Tensor,
        lengths: Tensor | None = None,
        *,
        seed: draws.Seed = 0,
        first_frame: int = 0,
    ) -> Tensor:
        """Synthesise noise. Gradients reach `density`.

        Frame t is centred on t hops from the start, and the last fades out over one hop.

        Args:
            band_hz: (bands,), two or more rising frequencies. The spectrum is linear between
                them, and zero outside them.
            density: (batch, time, bands), in amplitude per √Hz: the noise's variance is the
                integral of its square over frequency, at any sample rate.
            lengths: (batch,) frames; by default all.
            seed: Whole numbers (batch,), or one number, from which the rows count up.
            first_frame: For a long sound in pieces: the number of this piece's first frame. A
                piece's last hop lacks the next frame, so let pieces overlap by a frame and drop it.

        Returns:
            The waveform (batch, time * hop), which is zero in the padding.
        """
        require(
            density.ndim == 3 and band_hz.shape == density.shape[2:] and len(band_hz) >= 2,
            "band_hz must be (bands,) and density (batch, time, bands) with two bands or more, "
            f"not {tuple(band_hz.shape)} and {tuple(density.shape)}",
        )
        batch, frames, _ = density.shape
        device = density.device
        valid = length_mask(batch_lengths(lengths, batch, frames, device), frames)
        density = density.where(valid[..., None], 0)
        density = density.to(torch.promote_types(density.dtype, torch.float32))
        # This gives a grain the density's variance, for an inverse FFT that does not divide.
        bin_hz = self.sample_rate / (2 * self.hop)
        magnitude = self._at_bins(band_hz.to(density), density, bin_hz) * (bin_hz / 2) ** 0.5

        seeds = draws.row_seeds(seed, batch, device)[:, None, None]
        frame = first_frame + torch.arange(frames, device=device)[:, None]
        turns = draws.uniform(seeds, frame, torch.arange(self.hop + 1, device=device))
        phase = 2 * torch.pi * turns.to(magnitude)
        spectra = torch.complex(magnitude * phase.cos(), magnitude * phase.sin())
        grains = torch.fft.irfft(spectra, 2 * self.hop, norm="forward") * self._window(magnitude)
        rising, falling = grains.chunk(2, dim=2)
        return (falling + F.pad(rising[:, 1:], (0, 0, 0, 1))).flatten(1)

    def _at_bins(self, band_hz: Tensor, density: Tensor, bin_hz: float) -> Tensor:
        """The density (batch, time, bins) at each bin of a grain's FFT."""
        hz = torch.arange(self.hop + 1, device=density.device).to(density) * bin_hz
        below = torch.bucketize(hz, band_hz[1:-1].contiguous())
        share = (hz - band_hz[below]) / (band_hz[below + 1] - band_hz[below])
        inside = (share >= 0) & (share <= 1) & (hz > 0)
        lower, upper = (density.index_select(2, band) for band in (below, below + 1))
        return torch.lerp(lower, upper, share.clamp(0, 1)) * inside

    def _window(self, like: Tensor) -> Tensor:
        """The Vorbis window, whose overlapping halves keep the power of independent grains."""
        time = (torch.arange(2 * self.hop, device=like.device).to(like) + 0.5) / (2 * self.hop)
        return (torch.pi / 2 * (torch.pi * time).sin().square()).sin()
