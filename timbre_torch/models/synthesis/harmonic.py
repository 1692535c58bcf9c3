"""Synthesis of harmonic notes."""

import torch
from torch import Tensor, nn

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    as_rate,
    device_of,
    require_shapes,
    unwrap_numpy_scalars,
)
from timbre_torch.audio.stft import hop_samples
from timbre_torch.features.batches import length_mask, row_lengths
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.synthesis.oscillator import SinusoidSegments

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

    @unwrap_numpy_scalars
    def __init__(self, *, sample_rate: int = 44100, hop_seconds: float = 0.01) -> None:
        super().__init__()
        self.sample_rate = as_rate(sample_rate)
        self.hop = hop_samples(hop_seconds, self.sample_rate)

    def forward(
        self, f0_hz: ArrayLike, amplitude: ArrayLike, lengths: ArrayLike | None = None
    ) -> Tensor:
        """Synthesise notes.

        Controls move linearly from frame to frame, and the last frame fades out over one hop.
        A partial is silent while it is at or above the Nyquist frequency. A frame whose pitch is
        NaN is silent, and its neighbours fade from and to it at their own pitch.

        Args:
            f0_hz: (batch, time), or (time,) for arguments and a result without a batch.
            amplitude: (batch, time, partials), linear.
            lengths: (batch,) frames; by default all.

        Returns:
            The waveform (batch, time * hop), in at least float32. It is zero in the padding.
        """
        device = device_of(amplitude, f0_hz)
        # Half precision can hold neither a phase nor the number of a sample.
        f0_hz = as_floats("f0_hz", f0_hz, device)
        amplitude = as_floats("amplitude", amplitude, device)
        frames = "time" if f0_hz.ndim == 1 else "batch time"
        require_shapes(f0_hz=(f0_hz, frames), amplitude=(amplitude, f"{frames} partials"))
        if f0_hz.ndim == 1:
            lengths = row_lengths(lengths, f0_hz[None], f0_hz.shape)
            return self.forward(f0_hz[None], amplitude[None], lengths)[0]

        voiced = length_mask(row_lengths(lengths, f0_hz), f0_hz.shape[1]) & f0_hz.isfinite()
        frequency = f0_hz.where(voiced, 0) / self.sample_rate  # cycles per sample
        start = frequency.where(voiced, _next_frames(frequency))
        change = (_next_frames(frequency) - start).where(_next_frames(voiced), 0)
        amplitude = amplitude.where(voiced[..., None], 0)
        target = _next_frames(amplitude)

        # Rounding in a running sum is heard as drift, so it gets the widest type there is.
        wide = accumulation_dtype(start.device)
        advance = (self.hop * (start.to(wide) + change.to(wide) / 2)).frac()
        origin, slope = advance.cumsum(1) - advance, (target - amplitude) / self.hop
        time = torch.arange(self.hop, device=start.device).to(amplitude)
        waveform = amplitude.new_zeros(*start.shape, self.hop)
        for k in range(1, amplitude.shape[2] + 1):
            level, rise = amplitude[..., k - 1], slope[..., k - 1]
            phase = (k * origin).frac() - 0.25  # a sine, so that a note starts without a click
            segments = SinusoidSegments(
                phase, k * start, k * change / (2 * self.hop), time[0], level, rise
            )
            waveform = waveform + segments.render(time)
        return waveform.flatten(1)


def _next_frames(values: Tensor) -> Tensor:
    """Each frame's next one (batch, time, ...), and zeros after the last."""
    return torch.cat([values[:, 1:], torch.zeros_like(values[:, :1])], 1)
