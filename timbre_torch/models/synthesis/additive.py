"""Synthesis of any partials."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from timbre_torch.arguments import ArrayLike, as_count, as_rate
from timbre_torch.audio.waveforms import as_mono, as_samples, as_waveform
from timbre_torch.errors import require
from timbre_torch.features.batches import check_batch, length_mask
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.synthesis.oscillator import SinusoidSegments, add_segments
from timbre_torch.models.synthesis.partials import Partials, as_partials, concatenate, drop_rests

__all__ = ["AdditiveSynthesizer"]

_POINTS_AT_ONCE = 1 << 18
MAX_FADE_SECONDS = 0.025


def snr_db(waveform: Tensor, residual: Tensor) -> float:
    """The energy of `waveform` over that of its `residual`."""
    wide = accumulation_dtype(waveform.device)
    norms = [torch.linalg.vector_norm(x, dtype=wide) for x in (waveform, residual)]
    return 20 * (norms[0] / norms[1]).log10().item()


class AdditiveSynthesizer(nn.Module):
    """Sums `Partials`. Gradients reach their frequencies, amplitudes and phases.

    Between two points the amplitude is linear. The phase is the smoothest cubic that meets both
    points or, with no phases, the integral of a linear frequency. A partial fades in before its
    first point and out after its last, over the time to its next point or 25 ms at most. It is
    silent while it is at or above the Nyquist frequency. A point whose frequency is NaN is a rest:
    its partial ends before it, and starts again after it.

    Args:
        sample_rate: Of the waveform, in Hz.

    >>> track, time = torch.tensor([0, 0]), torch.tensor([0.0, 1.0])
    >>> note, synthesizer = Partials(track, time, 440 + time, 1 - time), AdditiveSynthesizer()
    >>> synthesizer(note, 1000).shape, synthesizer([note, note.changed(stretch=2)]).shape
    (torch.Size([1000]), torch.Size([2, 89302]))
    """

    def __init__(self, *, sample_rate: int = 44100) -> None:
        super().__init__()
        self.sample_rate = as_rate(sample_rate)

    def forward(
        self, partials: Partials | Sequence[Partials], num_samples: int | None = None
    ) -> Tensor:
        """Synthesise one sound, or a batch of them in one pass.

        Args:
            partials: One sound's `Partials`, or a list of them, as a tracker gives for a batch.
            num_samples: The length; by default until the last partial of all has faded.

        Returns:
            The waveform (num_samples,), or (batch, num_samples) for a list, with the device and
            type of the amplitudes, and in at least float32. Row i is
            `self(partials[i], num_samples)`.
        """
        if isinstance(partials, Partials):
            return self.forward([partials], num_samples)[0]
        is_batch = len(partials) and all(isinstance(sound, Partials) for sound in partials)
        require(is_batch, "partials must be a Partials, or a list of at least one")
        given = [as_partials(sound) for sound in partials]
        partials = [drop_rests(sound) for sound in given]
        for sound in partials:
            sound.check()
        if num_samples is None:
            ends = [x.time_seconds.nan_to_num().max().item() for x in given if len(x.track)]
            seconds = max(ends, default=0) + MAX_FADE_SECONDS
            num_samples = max(1, round(seconds * self.sample_rate))
        num_samples = as_count("num_samples", num_samples, 0)
        waveforms = partials[0].amplitude.new_zeros(len(partials), num_samples)
        # Sounds with phases and sounds without follow different rules, so each kind has a pass.
        for has_phases in {sound.phase is not None for sound in partials}:
            rows = [n for n, x in enumerate(partials) if (x.phase is not None) == has_phases]
            self._add(waveforms, rows, [partials[row] for row in rows])
        return waveforms

    def residual(
        self,
        partials: Partials | Sequence[Partials],
        waveform: ArrayLike,
        lengths: ArrayLike | None = None,
    ) -> Tensor:
        """Subtract the sound of `partials` from the `waveform` that they were found in.

        Args:
            partials: As for `forward`.
            waveform: (samples,), or (batch, samples) for a list of `partials`.
            lengths: (batch,) samples.

        Returns:
            What is left, (samples,) or (batch, samples), which is zero in the padding.

        >>> track, time = torch.tensor([0, 0]), torch.tensor([0.0, 0.1])
        >>> note, synthesizer = Partials(track, time, 440 + time, 1 - time), AdditiveSynthesizer()
        >>> synthesizer.residual(note, synthesizer(note)).abs().max()
        tensor(0.)
        """
        given = as_samples(waveform)
        samples = as_mono(given) if isinstance(partials, Partials) else as_waveform(given, lengths)
        sound = self(partials, samples.shape[-1])
        wanted, shape = tuple(sound.shape), tuple(given.shape)
        require(samples.shape == wanted, f"these partials need a waveform {wanted}, not {shape}")
        residual = samples.to(sound.device) - sound
        if lengths is None:
            return residual
        valid = length_mask(check_batch(residual, lengths)[1], residual.shape[-1])
        return residual.where(valid.view_as(sound), 0)

    def _add(self, waveforms: Tensor, rows: list[int], sounds: list[Partials]) -> None:
        """Add each of `sounds` to its one of the `rows` of `waveforms`."""
        partials, device = concatenate(sounds), waveforms.device
        sizes = torch.tensor([len(sound.track) for sound in sounds], device=device)
        row = torch.tensor(rows, dtype=torch.int32, device=device).repeat_interleave(sizes)
        # Whole tracks at a time, so that memory does not grow with the sound.
        births = partials.births().nonzero()[:, 0]
        chunk = births // _POINTS_AT_ONCE
        firsts = births[chunk.diff(prepend=chunk.new_tensor([-1])) > 0].tolist()
        for first, stop in itertools.pairwise([*firsts, len(row)]):
            self._add_tracks(waveforms, row[first:stop].long(), partials.select(slice(first, stop)))

    def _add_tracks(self, waveforms: Tensor, row: Tensor, partials: Partials) -> None:
        """Add the segment that leaves each point, and the one that fades in to each first point."""
        wide, born = accumulation_dtype(row.device), partials.births().to(row.device)
        time = partials.time_seconds.to(row.device, wide) * self.sample_rate
        frequency, amplitude = partials.frequency_hz.to(wide) / self.sample_rate, partials.amplitude
        dies, longest = born.roll(-1), MAX_FADE_SECONDS * self.sample_rate
        span = (time.roll(-1) - time).masked_fill(dies, longest)
        span = span.where(~dies | born, span.roll(1).clamp_max(longest))
        change = (frequency.roll(-1) - frequency).masked_fill(dies, 0)
        advance = span * (frequency + change / 2)
        if partials.phase is None:
            # Sums start afresh at each birth. Whole cycles are dropped, so that they cannot drift.
            total, number = advance.frac().cumsum(0) - advance.frac(), born.cumsum(0) - 1
            phase, gap = (total - total[born][number]).frac(), torch.zeros_like(span)
        else:
            phase = partials.phase.to(wide) / (2 * math.pi)
            gap = (phase.roll(-1) - phase - advance).masked_fill(dies, 0)
            gap = gap - gap.round()
        slope = (amplitude.roll(-1).masked_fill(dies, 0) - amplitude) / span
        quadratic, cubic = change / (2 * span) + 3 * gap / span**2, -2 * gap / span**3
        onward = SinusoidSegments(phase, frequency, quadratic, cubic, amplitude, slope)
        add_segments(waveforms, row, time, time.roll(-1).where(~dies, time + span), onward)

        fade, rate = span[born].clamp_max(longest), frequency[born]
        origin, zero = (phase[born] - rate * fade).frac(), torch.zeros_like(rate)
        onset = SinusoidSegments(origin, rate, zero, zero, zero, amplitude[born] / fade)
        add_segments(waveforms, row[born], time[born] - fade, time[born], onset)
