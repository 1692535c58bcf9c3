"""A padded batch of observations, and making one from any layout that the models take.

The layouts are a padded batch, a list of sequences, one sequence, and hmmlearn's concatenated rows.
Messages are made only on failure, since formatting a symbolic shape breaks compilation.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.arguments import (
    all_true,
    as_floats,
    as_integers,
    as_labels,
    as_tensor,
    is_vmapped,
    shape_error,
)
from timbre_torch.errors import InputError, require
from timbre_torch.features.batches import length_mask
from timbre_torch.inference.hmm.chain import check_lengths
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.hmm.parameters import HALF_DTYPES

__all__: list[str] = []

Observations = Any
"""A tensor or an array, or a list of them."""

FrameShape = tuple[int, ...] | None
"""() for a symbol, (features,) for a vector, and None if the emissions do not say."""

# Torch can store these, but can hardly compute with them.
_WIDE_UNSIGNED = torch.uint16, torch.uint32, torch.uint64


class SequenceBatch(NamedTuple):
    """Checked observations (batch, time, ...), whose padding is finite."""

    observations: Tensor
    lengths: Tensor
    observed: Tensor | None = None
    states: Tensor | None = None
    weights: Tensor | None = None

    def as_arguments(self) -> dict[str, Any]:
        """The keyword arguments with which a model's method takes this batch."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def with_weights(self, weights: Tensor | None) -> "SequenceBatch":
        """With a user's `weights` (batch,). A sequence of weight 0 is cleared, as padding is."""
        if weights is None:
            return self
        weights = as_floats("weights", weights, floats=accumulation_dtype(self.lengths.device))
        if weights.shape != self.lengths.shape:
            raise shape_error("weights", weights, f"({len(self.lengths)},), one for each sequence")
        if not torch.compiler.is_compiling():
            in_range = all_true(weights.isfinite() & (weights >= 0))
            require(in_range, "weights must be finite and not negative")
        weights = weights.to(self.lengths.device, accumulation_dtype(self.lengths.device))
        absent = (weights == 0).view(-1, *[1] * (self.observations.ndim - 1))
        return self._replace(observations=self.observations.masked_fill(absent, 0), weights=weights)

    def apply_weights(self, values: Tensor) -> Tensor:
        """`values` (..., batch) times their sequences' weights; 0 for a weight of 0."""
        if self.weights is None:
            return values
        weights = self.weights.to(values.dtype) if values.is_floating_point() else self.weights
        return values.where(weights > 0, 0) * weights

    def drop_zero_weights(self) -> "SequenceBatch":
        """Without the sequences of weight 0."""
        if self.weights is None:
            return self
        require(self.weights.any(), "some sequence must have a weight over 0")
        return self.select(self.weights > 0)

    def frame_mask(self) -> Tensor:
        """Which frames (batch, time) are not padding."""
        return length_mask(self.lengths, self.observations.shape[1])

    def mask_argument(self) -> tuple[Tensor, ...]:
        """`observed` as the optional last argument of an emissions module."""
        return () if self.observed is None else (self.observed,)

    def packing_mask(self, emissions: nn.Module) -> Tensor | None:
        """`frame_mask`, if it pays to hand `emissions` only those frames."""
        # Elsewhere, reading them would wait for the device or break a compiled graph.
        can_read_lengths = self.lengths.is_cpu and not torch.compiler.is_compiling()
        if not (can_read_lengths and getattr(emissions, "frame_wise", False)):
            return None
        if is_vmapped(self.lengths):
            return None
        size, time = self.observations.shape[:2]
        return self.frame_mask() if int(self.lengths.sum()) < 0.75 * size * time else None

    def pack(self, valid: Tensor) -> "SequenceBatch":
        """The `valid` frames as one sequence."""
        observed = None if self.observed is None else self.observed[valid][None]
        return SequenceBatch(self.observations[valid][None], self.lengths.sum()[None], observed)

    def select(self, rows: Tensor) -> "SequenceBatch":
        """Some of the sequences, cut to the longest of them."""
        own = rows, slice(int(self.lengths[rows].max()))
        observed, states = (x if x is None else x[own] for x in (self.observed, self.states))
        weights = None if self.weights is None else self.weights[rows]
        return SequenceBatch(self.observations[own], self.lengths[rows], observed, states, weights)

    def log_emissions(self, emissions: nn.Module, num_states: int) -> Tensor:
        """Log-likelihoods (batch, time, num_states); -inf for all but a known state."""
        wanted = (*self.observations.shape[:2], num_states)
        if (valid := self.packing_mask(emissions)) is None:
            scores = emissions(self.observations, *self.mask_argument())
        else:
            scores = self.pack(valid).log_emissions(emissions, num_states)[0]
            scores = scores.new_zeros(wanted).index_put_((valid,), scores)
        if scores.shape != wanted:
            raise InputError(
                f"the emissions give {tuple(scores.shape)}, not {wanted}, for observations "
                f"{tuple(self.observations.shape)}, which must be (batch, time, ...)"
            )
        if self.states is None:
            return scores
        self.check_states(num_states)
        known = self.states[..., None]
        every = torch.arange(num_states, device=known.device)
        return scores.where((known < 0) | (known == every), -torch.inf)

    def known_states_or(self, states: Tensor) -> Tensor:
        """The known states (batch, time), with `states` for the unknown."""
        return states if self.states is None else self.states.where(self.states >= 0, states)

    def check_states(self, num_states: int) -> None:
        """Refuse a known state that the model does not have."""
        if self.states is not None and not torch.compiler.is_compiling():
            in_range = all_true(self.states < num_states)
            require(in_range, f"states must be from -1 to {num_states - 1}")


def frame_shape_of(emissions: Any, observations: Observations) -> FrameShape:
    """What `emissions` say of their frames, unless a hook may reshape this padded batch first."""
    is_batch = isinstance(observations, Tensor) and observations.ndim > 2
    if is_batch and getattr(emissions, "_forward_pre_hooks", None):
        return None
    return getattr(emissions, "frame_shape", None)


def as_batch(
    observations: Observations,
    lengths: Tensor | None,
    frame_shape: FrameShape,
    like: Tensor,
    column_is_sequence: bool = False,
    /,
    *,
    observed: Tensor | None = None,
    states: Tensor | None = None,
) -> SequenceBatch:
    """Check and pad a batch, and clear its padding, from which NaN would reach the gradients.

    `like` is a parameter of the model. Symbols (N, 1) with no lengths are one sequence if
    `column_is_sequence`, and else N sequences of one frame.
    """
    lengths = None if lengths is None else as_integers("lengths", lengths)
    sizes = None  # the length of each sequence, if they came concatenated or alone
    if _is_list_of_sequences(observations, frame_shape):
        frames, lengths = _from_list(observations, lengths, frame_shape, like)
    else:
        frames = _as_frames(observations, frame_shape, like)
        if _is_batch(frames, lengths, frame_shape, column_is_sequence):
            frames = _as_padded_frames(frames, frame_shape)
        else:
            sizes, lengths = _split_sizes(frames, lengths)
            frames = _split(_as_one_sequence(frames, frame_shape), sizes)
    batch, time, device = frames.shape[0], frames.shape[1], frames.device
    if lengths is not None and lengths.shape != (batch,):
        raise shape_error("lengths", lengths, f"({batch},)")
    if observed is not None:
        observed = _align_with_frames("observed", observed, frames, lengths, sizes)
        observed = _as_observed(observed, frames, frame_shape)
    if states is not None:
        states = _align_with_frames("states", states, frames, lengths, sizes)
        if states.shape[:2] != (batch, time) or states.shape[2:] not in ((), (1,)):
            raise shape_error("states", states, f"integers {(batch, time)}")
        states = states.reshape(batch, time)
    if lengths is None:
        return SequenceBatch(frames, torch.full((batch,), time, device=device), observed, states)
    if lengths.is_cpu and not torch.compiler.is_compiling():  # else inference does, a little later
        check_lengths(lengths, time)
    lengths = lengths.to(device)
    valid = length_mask(lengths, time)
    padding = ~valid.view(batch, time, *[1] * (frames.ndim - 2))
    states = None if states is None else states.where(valid, -1)
    return SequenceBatch(frames.masked_fill(padding, 0), lengths, observed, states)


def _is_list_of_sequences(value: Any, frame_shape: FrameShape) -> bool:
    """Whether `value` lists sequences, and not the frames of one."""
    if isinstance(value, Tensor):
        return False
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1 and len(value) > 0
    if not (isinstance(value, (list, tuple)) and value):
        return False
    rank = as_tensor("observations", value[0]).ndim
    if rank != 1:
        return rank > 1
    if frame_shape not in (None, (), (1,)):
        return False
    is_column = all(as_tensor("observations", item).shape == (1,) for item in value)
    return not is_column


def _as_frames(value: Any, frame_shape: FrameShape, like: Tensor) -> Tensor:
    frames = as_tensor("observations", value, floats=accumulation_dtype(like.device))
    if frames.dtype in _WIDE_UNSIGNED:
        frames = frames.long()
    if frame_shape is not None:  # such emissions convert the type themselves
        return frames.to(like.device)
    # A user's own emissions get their tensors as they are, but for half precision.
    if isinstance(value, Tensor):
        return frames.to(like) if frames.dtype in HALF_DTYPES else frames
    return frames.to(like) if frames.is_floating_point() else frames.to(like.device)


def _from_list(
    items: Any, lengths: Tensor | None, frame_shape: FrameShape, like: Tensor
) -> tuple[Tensor, Tensor]:
    sequences = [_as_one_sequence(_as_frames(x, frame_shape, like), frame_shape) for x in items]
    own = torch.tensor([len(sequence) for sequence in sequences], device="cpu")
    if lengths is not None:
        fits = lengths.shape == own.shape and (lengths.cpu() <= own).all()
        require(fits, f"lengths {lengths.tolist()} do not fit sequences of {own.tolist()} frames")
    return _pad("observations", sequences), own if lengths is None else lengths


def _is_batch(
    frames: Tensor, lengths: Tensor | None, frame_shape: FrameShape, column_is_sequence: bool
) -> bool:
    if frame_shape:
        return frames.ndim > 2
    if frame_shape is None or frames.ndim != 2 or frames.shape[1] != 1:
        return frames.ndim > 1
    if lengths is not None or column_is_sequence:
        return False
    if len(frames) > 1:
        count = len(frames)
        warnings.warn(
            f"symbols ({count}, 1) are taken as {count} sequences of one frame. Pass "
            f"lengths=[{count}] for one sequence, or lengths=[1] * {count} to keep this reading",
            stacklevel=5,
        )
    return True


def _as_padded_frames(frames: Tensor, frame_shape: FrameShape) -> Tensor:
    if frame_shape == () and frames.ndim == 3 and frames.shape[2] == 1:
        frames = frames[..., 0]
    if frames.shape[1] == 0 or (frame_shape is not None and frames.shape[2:] != frame_shape):
        raise _shape_error(frames, frame_shape)
    return frames


def _as_one_sequence(frames: Tensor, frame_shape: FrameShape) -> Tensor:
    if frames.ndim == 0 or frames.shape[0] == 0:
        raise _shape_error(frames, frame_shape)
    if frame_shape is None or frames.shape[1:] == frame_shape:
        return frames
    if frame_shape in ((), (1,)) and frames.shape[1:] in ((), (1,)):
        return frames.reshape(-1, *frame_shape)
    raise _shape_error(frames, frame_shape)


def _shape_error(frames: Tensor, frame_shape: FrameShape) -> InputError:
    rest = ", ..." if frame_shape is None else "".join(f", {size}" for size in frame_shape)
    wanted = f"(batch, time{rest}), (time{rest or ','}) or a list of those, with at least one frame"
    return shape_error("observations", frames, wanted)


def _split_sizes(frames: Tensor, lengths: Tensor | None) -> tuple[list[int], Tensor | None]:
    """How many of the unbatched `frames` each sequence has, and the `lengths` as a vector."""
    if lengths is None or not frames.ndim:
        return list(frames.shape[:1]), None
    if lengths.numel() == 1 and all_true(lengths == len(frames)):
        return [len(frames)], lengths.reshape(-1)
    require(not is_vmapped(lengths), "vmap over lengths needs observations (batch, time, ...)")
    if lengths.ndim != 1 or lengths.sum() != len(frames) or (lengths < 1).any():
        raise InputError(
            f"observations {tuple(frames.shape)} have no batch dimension, so lengths must be "
            f"positive and sum to {len(frames)}; they are {tuple(lengths.shape)} and sum to "
            f"{int(lengths.sum())}. Padding needs a batch dimension"
        )
    return lengths.tolist(), lengths


def _split(values: Tensor, sizes: list[int]) -> Tensor:
    if len(sizes) == 1:
        return values[None]
    return pad_sequence(list(values.split(sizes)), batch_first=True)


def _pad(name: str, sequences: list[Tensor]) -> Tensor:
    dtype = sequences[0].dtype
    for sequence in sequences:
        if sequence.ndim == 0 or sequence.shape[1:] != sequences[0].shape[1:]:
            shapes = f"{tuple(sequences[0].shape)} and {tuple(sequence.shape)}"
            raise InputError(f"the sequences in {name} may differ only in length, unlike {shapes}")
        dtype = torch.promote_types(dtype, sequence.dtype)
    return pad_sequence([sequence.to(dtype) for sequence in sequences], batch_first=True)


def _align_with_frames(
    name: str, value: Any, frames: Tensor, lengths: Tensor | None, sizes: list[int] | None
) -> Tensor:
    """A mask or states, given in the layout of the observations or else padded, as a batch."""
    convert = as_labels if name == "states" else as_tensor
    if sizes is None and _is_list_of_sequences(value, None):
        sequences = [convert(name, item, frames.device) for item in value]
        padded = _pad(name, sequences)
        wanted = [frames.shape[1]] * len(frames) if lengths is None else lengths.tolist()
        found = [len(sequence) for sequence in sequences]
        if found != wanted and found != [frames.shape[1]] * len(frames):
            raise InputError(f"the sequences in {name} must have {wanted} frames, not {found}")
        missing = padded.new_zeros(len(padded), frames.shape[1] - max(found), *padded.shape[2:])
        return torch.cat([padded, missing], 1)
    values = convert(name, value, frames.device)
    if sizes is not None and values.shape[:2] != frames.shape[:2]:
        if values.shape[:1] != (sum(sizes),):
            raise shape_error(name, values, f"({sum(sizes)}, ...), as the observations are")
        return _split(values, sizes)
    return values


def _as_observed(observed: Tensor, frames: Tensor, frame_shape: FrameShape) -> Tensor:
    fits = frame_shape is None or observed.shape[2:] in ((), (1,), frame_shape)
    if observed.dtype != torch.bool or observed.shape[:2] != frames.shape[:2] or not fits:
        wanted = f"booleans, for each frame or value of the observations {tuple(frames.shape)}"
        raise InputError(f"observed must be {wanted}, not {observed.dtype} {tuple(observed.shape)}")
    return observed[..., 0] if frame_shape is not None and observed.shape[2:] == (1,) else observed
