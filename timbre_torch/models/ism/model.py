"""A sequence as straight moves between a few states."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    as_labels,
    as_like,
    as_tensor,
    require_shapes,
    unwrap_numpy_scalars,
)
from timbre_torch.errors import require
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.ism import fitting, interpolation
from timbre_torch.models.ism.fitting import FitOptions, Method

__all__ = ["InterpolatingStateModel"]


class InterpolatingStateModel(nn.Module):
    """One sequence, which equals a state at each node and moves in a line between nodes.

    After Klapuri, Virtanen and Helén, "Modeling musical sounds with an interpolating state model",
    whose equations the methods cite. `fit` finds the model of given features.

    Args:
        states: (num_states, features) floats, in the features' unit. A copy is the parameter.
        node_times: (nodes,) rising frame numbers, from 0 to the last frame.
        node_states: (nodes,) the state at each node.

    >>> InterpolatingStateModel(torch.eye(2), node_times=[0, 4, 6], node_states=[0, 1, 0])
    InterpolatingStateModel(2 states, 3 nodes)
    """

    node_times: Tensor
    node_states: Tensor

    def __init__(self, states: ArrayLike, node_times: ArrayLike, node_states: ArrayLike) -> None:
        super().__init__()
        states = as_floats("states", states)
        times = as_tensor("node_times", node_times, states.device).long()
        indices = as_tensor("node_states", node_states, states.device).long()
        nodes = {"node_times": (times, "nodes"), "node_states": (indices, "nodes")}
        require_shapes(states=(states, "num_states features"), **nodes)
        rising = len(times) and times[0] == 0 and (times.diff() > 0).all()
        require(rising, "node_times must rise from 0")
        in_range = ((indices >= 0) & (indices < len(states))).all()
        require(in_range, f"node_states must be {len(times)} numbers from 0 to {len(states) - 1}")
        self.states = nn.Parameter(states.detach().clone())
        self.register_buffer("node_times", times.clone())
        self.register_buffer("node_states", indices.clone())

    def forward(self) -> Tensor:
        """The sequence that the model stands for: eqs. 1 and 2.

        Returns:
            (time, features) in the states' unit, from frame 0 to the last node.

        >>> InterpolatingStateModel(torch.tensor([[0.0], [4.0]]), [0, 4], [0, 1])().T.tolist()
        [[0.0, 1.0, 2.0, 3.0, 4.0]]
        """
        return interpolation.interpolate(self.states[None], self._weights(self.states.dtype))[0]

    def least_squares(self, features: ArrayLike, free: ArrayLike | None = None) -> Tensor:
        """The states that fit `features` best with these nodes: eqs. 4 to 8.

        Args:
            features: (time, features), of the shape of the model's output.
            free: The states that may move. None is all of them.

        Returns:
            (num_states, features), with gradients. A state that is not free, or has no node, keeps
            its vector. The model itself is not changed.

        >>> ism = InterpolatingStateModel(torch.zeros(2, 1), [0, 2], [0, 1])
        >>> ism.least_squares(torch.tensor([[1.0], [2.0], [3.0]])).round().tolist()
        [[1.0], [3.0]]
        """
        states = self.states[None].to(accumulation_dtype(self.states.device))
        count = len(self.states)
        features = as_like("features", features, states)
        weights = self._weights(states.dtype)
        wanted = weights.values.shape[1], states.shape[2]
        require(features.shape == wanted, f"features must be {wanted}, not {tuple(features.shape)}")
        residual = features - interpolation.interpolate(states, weights)
        if free is not None:
            free = as_labels("free", free, states.device)
            require(((free >= 0) & (free < count)).all(), f"free must hold states below {count}")
            moving = torch.isin(weights.states, free)
            weights = weights._replace(values=weights.values * moving)
        change, _ = interpolation.least_squares(residual, weights, count)
        return (states + change)[0].to(self.states.dtype)

    @classmethod
    @unwrap_numpy_scalars
    def fit(
        cls,
        features: ArrayLike,
        num_states: int | None = None,
        *,
        lengths: ArrayLike | None = None,
        method: Method = "refined",
        target_rms: float | None = None,
        node_price: float = 0.0,
        max_nodes: int | None = None,
        max_transition: int = 256,
        seed: int = 0,
    ) -> Any:
        """Search for the states and nodes with the least squared error.

        Args:
            features: (time, features) or (batch, time, features), in any unit. Padding may hold
                anything.
            num_states: The most states; 5 unless there is a `target_rms`.
            lengths: (batch,) frames, on any device. None is all of them.
            method: "refined" alternates the best nodes with the best states, on the features'
                device. "basic" and the faster "grouped" are the paper's greedy search, on the CPU.
            target_rms: Take the fewest states whose RMS error, in the features' unit, is at most
                this. If none is, take the most.
            node_price: The summed squared error that a node must save ("refined" only).
            max_nodes: The most nodes ("refined" only).
            max_transition: The most frames from one node to the next, unless `max_nodes` needs
                more ("refined" only). Time grows in proportion to it.
            seed: For the random starts of "refined".

        Returns:
            A model on the features' device, or a list of them for a batch. Its states are numbered
            as they first occur. No gradient reaches `features`: see `InterpolatingStateLayer`.

        >>> zigzag = torch.tensor([0.0, 1, 2, 3, 1.5, 0, 3])[:, None]
        >>> ism = InterpolatingStateModel.fit(zigzag, num_states=2)
        >>> ism.node_times, ism.node_states, torch.allclose(ism(), zigzag, atol=1e-5)
        (tensor([0, 3, 5, 6]), tensor([0, 1, 0, 1]), True)
        """
        options = FitOptions(
            num_states, method, target_rms, node_price, max_nodes, max_transition, seed
        )
        features = as_tensor("features", features).detach()
        dtype = features.dtype if features.is_floating_point() else torch.get_default_dtype()
        frames, means, lengths = fitting.centre_batch(features, lengths)
        if target_rms is None:
            states, marks = fitting.fit_states(frames, lengths, num_states or 5, options)
            fits = list(zip(states, marks, strict=True))
        else:
            fits = fitting.fit_fewest_states(frames, lengths, target_rms, options)
        models = [
            cls._from_marks((states + mean).to(dtype), marks)
            for (states, marks), mean in zip(fits, means, strict=True)
        ]
        return models if features.ndim == 3 else models[0]

    @classmethod
    def _from_marks(cls, states: Tensor, marks: Tensor) -> Self:
        """The model of only the states that are used, numbered as they first occur."""
        times = (marks >= 0).nonzero()[:, 0]
        numbers: dict[int, int] = {}
        indices = [numbers.setdefault(state, len(numbers)) for state in marks[times].tolist()]
        return cls(states[list(numbers)], times, times.new_tensor(indices))

    def _weights(self, dtype: torch.dtype) -> interpolation.Weights:
        marks = interpolation.nodes_to_marks(self.node_times[None], self.node_states[None])
        return interpolation.marks_to_weights(marks, dtype)

    def extra_repr(self) -> str:
        return f"{len(self.states)} states, {len(self.node_times)} nodes"
