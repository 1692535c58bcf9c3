"""Synthesis of harmonic notes."""

import torch
from torch import Tensor, nn

from timbre_torch.errors import require
from timbre_torch.features.frames import hop_samples, length_mask
from timbre_torch.inference.hmm.chain import batch_lengths
from timbre_torch.inference.logspace import widest
from timbre_torch.models.synthesis.sweeps import Sweeps

__all__ = ["HarmonicSynthesizer"]


class HarmonicSynthesizer(nn.Module):
    """A bank of sinusoids at whole multiples of a pitch, with controls given frame by frame.

    Args:
        sample_rate: Of the waveform, in Hz.
        hop_seconds: The time between frames, which is rounded to `hop` samples.

    >>> synthesizer = HarmonicSynthesizer(sample_rate=16000)
    >>> synthesizer(torch.full((1, 100), 440.0), torch.full((1, 100, 3), 0.1)).shape
    torch.Size([1, 16000])
    """

    def __init__(self, *, sample_rate: int = 44100, hop_seconds: float = 0.01) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.hop = hop_samples(hop_seconds, sample_rate)

    def forward(self, f0_hz: Tensor, amplitude: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Synthesise notes.

        Controls move linearly from frame to frame, and the last frame fades out over one hop.
        A partial is silent while it is at or above the Nyquist frequency.

        Args:
            f0_hz: (batch, time).
            amplitude: (batch, time, partials), linear.
            lengths: (batch,) frames; by default all.

        Returns:
            The waveform (batch, time * hop), which is zero in the padding.
        """
        require(
            amplitude.ndim == 3 and f0_hz.shape == amplitude.shape[:2],
            "f0_hz must be (batch, time) and amplitude (batch, time, partials), "
            f"not {tuple(f0_hz.shape)} and {tuple(amplitude.shape)}",
        )
        batch, frames = f0_hz.shape
        lengths = batch_lengths(lengths, batch, frames, f0_hz.device)
        valid, continues = length_mask(lengths, frames), length_mask(lengths - 1, frames)
        start = f0_hz.where(valid, 0) / self.sample_rate  # cycles per sample
        change = (start.roll(-1, 1) - start).where(continues, 0)
        amplitude = amplitude.where(valid[..., None], 0)
        target = amplitude.roll(-1, 1).where(continues[..., None], 0)

        # Rounding in a running sum is heard as drift, so it gets the widest type there is.
        wide = widest(start.device)
        advance = (self.hop * (start.to(wide) + change.to(wide) / 2)).frac()
        origin, slope = advance.cumsum(1) - advance, (target - amplitude) / self.hop
        time = torch.arange(self.hop, device=start.device).to(amplitude)
        waveform = amplitude.new_zeros(*start.shape, self.hop)
        for k in range(1, amplitude.shape[2] + 1):
            level, rise = amplitude[..., k - 1], slope[..., k - 1]
            phase = (k * origin).frac() - 0.25  # a sine, so that a note starts without a click
            sweeps = Sweeps(phase, k * start, k * change / (2 * self.hop), time[0], level, rise)
            waveform = waveform + sweeps.waves(time)
        return waveform.flatten(1)
