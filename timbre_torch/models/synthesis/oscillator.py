"""The one oscillator behind all synthesis: a cubic phase under a linear amplitude."""

from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.inference.operators import needs_gradient

__all__: list[str] = []

_CHUNK_SAMPLES = 1 << 20
_NARROW_SAMPLES = 1024  # over which float32 holds a phase


class SinusoidSegments(NamedTuple):
    """Pieces of sinusoids. Time is in samples from a segment's start, and phase in cycles."""

    phase: Tensor
    frequency: Tensor
    quadratic: Tensor
    cubic: Tensor
    amplitude: Tensor
    slope: Tensor

    def render(self, time: Tensor) -> Tensor:
        """The samples (..., samples) at `time`; zero from the Nyquist frequency up."""
        phase, frequency, quadratic, cubic, amplitude, slope = (x.to(time)[..., None] for x in self)
        cycles = phase + time * (frequency + time * (quadratic + time * cubic))
        with torch.no_grad():
            audible = (frequency + time * (2 * quadratic + 3 * time * cubic)).abs() < 0.5
        return (amplitude + time * slope) * audible * (2 * torch.pi * cycles.frac()).cos()


def add_segments(
    waveforms: Tensor, row: Tensor, start: Tensor, stop: Tensor, segments: SinusoidSegments
) -> None:
    """Add each segment to its `row` of `waveforms` (batch, samples), from `start` up to `stop`."""
    kernel_fits = waveforms.is_cpu and waveforms.dtype == torch.float32
    if kernel_fits and not needs_gradient(waveforms, start, *segments):
        from timbre_torch.kernels.cpu import sinusoids

        table = torch.stack([start, stop, *(part.to(start) for part in segments)], 1).double()
        sinusoids.add_segments(waveforms.numpy(), row.numpy(), table.numpy(force=True))
        return
    # Not a view of `waveforms`, whose gradient autograd would copy whole for every chunk.
    samples, added = waveforms.shape[1], waveforms.new_zeros(waveforms.numel())
    first, last = (edge.detach().ceil().clamp(0, samples).long() for edge in (start, stop))
    # Segments of like length go together, so that little work is spent on padding.
    octave = (last - first).clamp_min(1).to(waveforms).log2().ceil()
    for size in octave.unique().tolist():
        alike = (octave == size).nonzero()[:, 0]
        steps = torch.arange(int((last - first)[alike].max()), device=alike.device)
        for part in alike.split(max(1, _CHUNK_SAMPLES >> int(size))):
            lead = first[part] - start[part]
            narrow = max(len(steps), lead.max().item()) <= _NARROW_SAMPLES
            time = (lead.to(waveforms) if narrow else lead)[:, None] + steps
            chosen = SinusoidSegments(*(field[part] for field in segments))
            places = first[part, None] + steps
            waves = chosen.render(time).to(waveforms) * (places < last[part, None])
            places = row[part, None] * samples + places.clamp_max(samples - 1)
            added.index_add_(0, places.flatten(), waves.flatten())
    waveforms += added.view_as(waveforms)
