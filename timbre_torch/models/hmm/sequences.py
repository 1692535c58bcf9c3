"""A batch of observations as the sequence models take it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.errors import require
from timbre_torch.features.frames import length_mask
from timbre_torch.inference.hmm.chain import batch_lengths, check_lengths

__all__: list[str] = []


class Sequences(NamedTuple):
    """Checked observations, whose padding is zero."""

    observations: Tensor
    lengths: Tensor
    observed: Tensor | None
    states: Tensor | None

    def valid(self) -> Tensor:
        """Which frames (batch, time) are not padding."""
        return length_mask(self.lengths, self.observations.shape[1])

    def mask(self) -> tuple[Tensor, ...]:
        """The last argument of an emissions module, which need not take one."""
        return () if self.observed is None else (self.observed,)

    def packing(self, emissions: nn.Module) -> Tensor | None:
        """`valid`, if it pays to hand `emissions` only those frames."""
        # Elsewhere, reading them would wait for the device or break a compiled graph.
        can_read_lengths = self.lengths.is_cpu and not torch.compiler.is_compiling()
        if not (can_read_lengths and getattr(emissions, "frame_wise", False)):
            return None
        valid = self.valid()
        return valid if valid.sum() < 0.75 * valid.numel() else None

    def packed(self, valid: Tensor) -> "Sequences":
        """The `valid` frames as one sequence."""
        observed = None if self.observed is None else self.observed[valid][None]
        return Sequences(self.observations[valid][None], self.lengths.sum()[None], observed, None)

    def select(self, rows: Tensor) -> "Sequences":
        """Some of the sequences, cut to the longest of them."""
        own = rows, slice(int(self.lengths[rows].max()))
        observed, states = (x if x is None else x[own] for x in (self.observed, self.states))
        return Sequences(self.observations[own], self.lengths[rows], observed, states)

    def scores(self, emissions: nn.Module, num_states: int) -> Tensor:
        """Log-likelihoods (batch, time, num_states); -inf for all but a known state."""
        wanted = (*self.observations.shape[:2], num_states)
        if (valid := self.packing(emissions)) is None:
            scores = emissions(self.observations, *self.mask())
        else:
            scores = self.packed(valid).scores(emissions, num_states)[0]
            scores = scores.new_zeros(wanted).index_put_((valid,), scores)
        require(scores.shape == wanted, f"the emissions give {tuple(scores.shape)}, not {wanted}")
        if self.states is None:
            return scores
        require((self.states < num_states).all(), f"states must be from -1 to {num_states - 1}")
        known = self.states[..., None]
        every = torch.arange(num_states, device=known.device)
        return scores.where((known < 0) | (known == every), -torch.inf)


def as_sequences(
    observations: Tensor,
    lengths: Tensor | None = None,
    *,
    observed: Tensor | None = None,
    states: Tensor | None = None,
) -> Sequences:
    """Check a batch, and clear its padding, from which NaN would reach the gradients."""
    usable = isinstance(observations, Tensor) and observations.ndim >= 2 and observations.shape[1]
    require(usable, "observations must be a tensor (batch, time, ...) with at least one frame")
    (size, time), device = observations.shape[:2], observations.device
    if observed is not None:
        fits = observed.dtype == torch.bool and observed.shape[:2] == (size, time)
        require(fits, f"observed must be booleans ({size}, {time}, ...)")
        observed = observed.to(device)
    if states is not None:
        fits = states.shape == (size, time) and not states.is_floating_point()
        require(fits, f"states must be integers ({size}, {time})")
        states = states.to(device)
    counts = batch_lengths(lengths, size, time, device)
    if lengths is None:
        return Sequences(observations, counts, observed, states)
    if counts.is_cpu and not torch.compiler.is_compiling():  # else inference does, a little later
        check_lengths(counts, time)
    valid = length_mask(counts, time)
    padding = ~valid.view(size, time, *[1] * (observations.ndim - 2))
    states = None if states is None else states.where(valid, -1)
    return Sequences(observations.masked_fill(padding, 0), counts, observed, states)


def count_states(emissions: nn.Module, num_states: int | None) -> int:
    """The number of states, from the argument or else from the emissions."""
    own = getattr(emissions, "num_states", None)
    size = own if num_states is None else num_states
    require(size is not None, "give num_states, which the emissions do not have")
    require(own in (None, size), f"num_states is {size}, and the emissions have {own}")
    require(isinstance(size, int) and size >= 1, f"num_states must be at least 1, not {size}")
    return int(size or 0)
