"""A curve as a chain of primitive shapes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch import inference
from timbre_torch.arguments import (
    ArrayLike,
    as_integers,
    as_like,
    device_of,
    shape_error,
    to_builtin,
    unwrap_numpy_scalars,
)
from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.errors import require
from timbre_torch.features.batches import length_mask, row_lengths
from timbre_torch.inference.hmm.chain import check_lengths
from timbre_torch.inference.segmental.lattice import check_durations

__all__ = ["SegmentalModel"]

# From 230 ms to 2.6 s at 172 frames a second. The steps are uneven, so that any length can be made.
DURATIONS = tuple(round(40 + 408 * step / 119) for step in range(120))
_CHUNK_VALUES = 1 << 22


class SegmentalModel(nn.Module):
    """Each segment of a curve follows one primitive, stretched in time, with Gaussian noise.

    This is the model of Bloit, Rasamimanana and Bevilacqua, over a curve's `features.angles`. If
    the durations cannot add up to a curve's length, the last segment runs on past it. One curve
    without a batch is a batch of one.

    Args:
        primitives: Angles (primitives, points) or (primitives, points, descriptors), at evenly
            spaced points from a segment's first frame to its last. The default is nine straight
            lines from -80° to 80°, in every combination for `num_descriptors`.
        durations: The rising durations in frames.
        noise: The standard deviation of the angles, in radians.
        num_descriptors: How many curves the default primitives describe at once, from 1 to 3.

    >>> angles = torch.tensor([0.0] * 40 + [0.7] * 50)[None]
    >>> SegmentalModel().segment(angles).segments()
    tensor([[ 0, 40,  4],
            [40, 90,  6]])
    """

    @unwrap_numpy_scalars
    def __init__(
        self,
        primitives: ArrayLike | None = None,
        *,
        durations: Sequence[int] = DURATIONS,
        noise: float = 0.3,
        num_descriptors: int = 1,
    ) -> None:
        super().__init__()
        if primitives is None:
            require(1 <= num_descriptors <= 3, "num_descriptors must be from 1 to 3")
            slopes = [math.radians(degrees) for degrees in range(-80, 81, 20)]
            lines = torch.tensor(list(itertools.product(slopes, repeat=num_descriptors)))
            primitives = lines[:, None].expand(-1, 2, -1)
        like = torch.empty(0, device=device_of(primitives))  # of the default type
        shapes = as_like("primitives", primitives, like).detach()
        require(
            shapes.ndim in (2, 3) and shapes.numel() and shapes.isfinite().all(),
            "primitives must be finite angles (primitives, points), perhaps by descriptor, "
            f"not {tuple(shapes.shape)}",
        )
        require(noise > 0, f"noise must be positive, not {noise}")
        self.durations = check_durations(to_builtin(durations), len(durations))
        self.primitives = nn.Parameter(torch.atleast_3d(shapes).clone())
        count, _, descriptors = self.primitives.shape
        self.log_noise = nn.Parameter(torch.full((descriptors,), math.log(noise)))
        self.initial_logits = nn.Parameter(torch.zeros(count))
        self.transition_logits = nn.Parameter(torch.zeros(count, count))
        self.duration_logits = nn.Parameter(torch.zeros(count, len(durations)))

    def forward(self, angles: ArrayLike, lengths: ArrayLike | None = None) -> Tensor:
        """Score curves, summing over all segmentations. Gradients reach angles and parameters.

        Args:
            angles: (batch, time) or (batch, time, descriptors) in radians; NaN where missing.
            lengths: (batch,) frames. The default is all of them.

        Returns:
            The log-likelihood (batch,) in nats.

        >>> SegmentalModel()(torch.zeros(2, 50)).shape
        torch.Size([2])
        """
        return inference.segmental_log_partition(**self._scores(angles, lengths)[0])

    def posteriors(self, angles: ArrayLike, lengths: ArrayLike | None = None) -> Tensor:
        """Find how probable each primitive is in each frame.

        Args:
            angles: (batch, time) or (batch, time, descriptors) in radians; NaN where missing.
            lengths: (batch,) frames. The default is all of them.

        Returns:
            Probabilities (batch, time, primitives); 0 in padding.

        >>> SegmentalModel().posteriors(torch.zeros(1, 50))[0, 25].argmax()
        tensor(4)
        """
        scores, valid = self._scores(angles, lengths)
        posteriors = inference.segmental_frame_posteriors(**scores)
        return posteriors[:, : valid.shape[1]] * valid[..., None]

    def segment(
        self, angles: ArrayLike, lengths: ArrayLike | None = None
    ) -> inference.Segmentation:
        """Find each curve's best segmentation, by the paper's eq. 3.

        Args:
            angles: (batch, time) or (batch, time, descriptors) in radians; NaN where missing.
            lengths: (batch,) frames. The default is all of them.

        Returns:
            A `Segmentation`, whose states are the primitives.
        """
        scores, valid = self._scores(angles, lengths)
        path, score, ends = inference.segmental_viterbi(**scores)
        path = path[:, : valid.shape[1]].where(valid, -1)
        followed = F.pad(valid[:, 1:], (0, 1))  # a segment that runs on ends with its curve
        ends = (ends[:, : valid.shape[1]] | ~followed) & (path >= 0)
        return inference.Segmentation(path, score, ends)

    def _batch(self, angles: ArrayLike, lengths: ArrayLike | None) -> tuple[Tensor, Tensor]:
        """The angles (batch, time, descriptors) in the parameters' type, and lengths (batch,)."""
        given, size = as_like("angles", angles, self.primitives), self.primitives.shape[2]
        if lengths is not None:
            lengths = as_integers("lengths", lengths).squeeze()
        # A column is one curve, unless a length for each row says that they are single frames.
        is_one_curve = given.shape[1:] == (size,) and (lengths is None or lengths.ndim == 0)
        batch = given[None] if is_one_curve else torch.atleast_3d(given)
        if given.ndim == 0 or batch.shape[2:] != (size,) or batch.numel() == 0:
            raise shape_error("angles", given, f"(batch, time, {size}) with some frames")
        return batch, row_lengths(lengths, batch, given.shape)

    def _scores(
        self, angles: ArrayLike, lengths: ArrayLike | None
    ) -> tuple[dict[str, Any], Tensor]:
        """The arguments for inference, and which frames are not padding."""
        angles, counts = self._batch(angles, lengths)
        check_lengths(counts, angles.shape[1])
        valid = length_mask(counts, angles.shape[1])
        covered = self._reachable_lengths(counts.tolist())
        present = valid[..., None] & ~angles.isnan()
        extra = (0, 0, 0, max(0, max(covered) - angles.shape[1]))
        angles, present = F.pad(angles.where(present, 0), extra), F.pad(present, extra)
        durations = [frames for frames in self.durations if frames <= max(covered)]

        # Eq. 2 multiplied out: the angles' own squares go by frame, and the rest is a correlation.
        precision = present * (-2 * self.log_noise).exp()
        log_normaliser = self.log_noise + math.log(2 * math.pi) / 2
        own = precision * angles.square() / 2 + present * log_normaliser
        scores = {
            "log_initial": self.initial_logits.log_softmax(0),
            "log_transition": self.transition_logits.log_softmax(1),
            "log_duration": self.duration_logits.log_softmax(1)[:, : len(durations)],
            "log_emissions": -own.sum(2, keepdim=True).expand(-1, -1, len(self.primitives)),
            "log_segments": self._correlate(angles, precision, durations),
            "durations": durations,
            "lengths": counts.new_tensor(covered),
        }
        return scores, valid

    def _correlate(self, angles: Tensor, precision: Tensor, durations: list[int]) -> Tensor:
        """(batch, time, primitives, durations): the terms of eq. 2 that hold the primitive, for
        the segment that ends at each frame."""
        signal = F.pad(torch.cat([precision * angles, precision], 2), (0, 0, durations[-1] - 1, 0))
        windows = signal.unfold(1, durations[-1], 1)
        with without_autocast(angles):  # the terms nearly cancel
            templates = self._templates(durations)
            weights = torch.cat([templates, -templates.square() / 2], 2).flatten(2).flatten(0, 1).T
            frames = max(1, _CHUNK_VALUES // (len(angles) * len(weights)))
            parts = [part.flatten(2) @ weights for part in windows.split(frames, 1)]
            return torch.cat(parts, 1).unflatten(2, templates.shape[:2])

    def _templates(self, durations: list[int]) -> Tensor:
        """(primitives, durations, descriptors, longest): the angles, ending at the last place."""
        points = self.primitives.shape[1]
        frames = self.primitives.new_tensor(durations)[:, None]
        time = torch.arange(-durations[-1], 0, device=frames.device) + frames
        position = (time / (frames - 1) * (points - 1)).where(frames > 1, (points - 1) / 2)
        distance = position[..., None] - torch.arange(points, device=frames.device)
        shares = (1 - distance.abs()).clamp_min(0) * (time >= 0)[..., None]
        return torch.einsum("dtp,npc->ndct", shares, self.primitives)

    def _reachable_lengths(self, lengths: list[int]) -> list[int]:
        """The least sum of durations that reaches each length."""
        sums, limit = 1, max(lengths) + self.durations[0]  # bit k is set if some add up to k
        for frames in self.durations:
            while frames < limit:  # doubling reaches every multiple
                sums = (sums | sums << frames) & ((1 << limit) - 1)
                frames *= 2
        reachable = f"{sums:b}"[::-1]
        return [reachable.index("1", length) for length in lengths]
