"""The interpolating state models of a whole collection."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from timbre_torch.arguments import ArrayLike, as_integers, shape_error, to_builtin
from timbre_torch.compat.model_files import restore_bank
from timbre_torch.errors import require, unknown_name
from timbre_torch.features import Frames
from timbre_torch.models.ism.interpolation import interpolate, marks_to_weights, nodes_to_marks
from timbre_torch.models.ism.model import InterpolatingStateModel

__all__ = ["InterpolatingStateBank"]


class InterpolatingStateBank(nn.Module):
    """Many named models in one module, as `model=ism` stores them. Make one with `of`.

    Args:
        names: The notes' names. A note's index is its place in these.
        sizes: Each note's number of states and number of nodes.
        num_features: The size of a state.

    Attributes:
        states: (all states, num_features), the parameter. The notes' states lie end to end.
        node_times: (all nodes,) frame numbers, which start from 0 for each note.
        node_states: (all nodes,) the state at each node, counted within its note.

    >>> rise = InterpolatingStateModel(torch.tensor([[0.0], [4.0]]), [0, 2], [0, 1])
    >>> hold = InterpolatingStateModel(torch.tensor([[7.0]]), [0, 1], [0, 0])
    >>> bank = InterpolatingStateBank.of({"rise": rise, "hold": hold})
    >>> bank["rise"]
    InterpolatingStateModel(2 states, 2 nodes)
    >>> values, lengths = bank(["hold", "rise"])
    >>> values[..., 0].tolist(), lengths.tolist()
    ([[7.0, 7.0, 0.0], [0.0, 2.0, 4.0]], [2, 3])
    """

    node_times: Tensor
    node_states: Tensor
    _starts: Tensor
    """(notes + 1, 2): where each note's states and nodes begin."""

    __setstate__ = restore_bank

    def __init__(
        self, names: Sequence[str], sizes: Sequence[Sequence[int]], num_features: int
    ) -> None:
        super().__init__()
        names, sizes, num_features = to_builtin((names, sizes, num_features))
        require(len(names) == len(sizes), f"there are {len(names)} names and {len(sizes)} sizes")
        self.names, self._indices = list(names), {name: i for i, name in enumerate(names)}
        self.settings = {"names": self.names, "sizes": sizes, "num_features": num_features}
        self.register_buffer("_starts", torch.tensor([(0, 0), *sizes]).cumsum(0), persistent=False)
        states, nodes = self._starts[-1].tolist()
        self.states = nn.Parameter(torch.zeros(states, num_features))
        self.register_buffer("node_times", torch.zeros(nodes, dtype=torch.long))
        self.register_buffer("node_states", torch.zeros(nodes, dtype=torch.long))

    @classmethod
    def of(cls, models: Mapping[str, InterpolatingStateModel]) -> Self:
        """Gather models into a bank.

        Args:
            models: At least one, by name, all on one device and with one number of features.

        Returns:
            A bank of copies of them, on their device.

        >>> InterpolatingStateBank.of({"a": InterpolatingStateModel.fit(torch.ones(4, 2))}).names
        ['a']
        """
        parts = [model.state_dict() for model in models.values()]
        widths = sorted({part["states"].shape[1] for part in parts})
        require(len(widths) == 1, f"a bank needs models with one number of features, not {widths}")
        sizes = [[len(part["states"]), len(part["node_times"])] for part in parts]
        bank = cls(list(models), sizes, widths[0]).to(parts[0]["states"])
        bank.load_state_dict({key: torch.cat([part[key] for part in parts]) for key in parts[0]})
        return bank

    def __getitem__(self, name: str) -> InterpolatingStateModel:
        """A copy of the model of the note with this `name`."""
        index = self._index(name)
        states, nodes = (slice(*ends) for ends in self._starts[index : index + 2].T.tolist())
        return InterpolatingStateModel(
            self.states[states], self.node_times[nodes], self.node_states[nodes]
        )

    def forward(
        self, notes: str | ArrayLike | None = None, *, name: str | None = None
    ) -> Tensor | Frames:
        """The output of one note's model, or of a batch of them. Gradients reach `states`.

        Args:
            notes: A name, a sequence of names, or indices (batch,) into `names`.
            name: One note's name, in place of `notes`.

        Returns:
            For a name, (time, features). For a batch, `Frames`: values (batch, time, features)
            with 0 in padding, and lengths (batch,). A run's features are mel levels in dB.

        >>> bank = InterpolatingStateBank.of({"a": InterpolatingStateModel.fit(torch.ones(4, 2))})
        >>> bank("a").shape, bank(torch.tensor([0, 0, 0])).values.shape
        (torch.Size([4, 2]), torch.Size([3, 4, 2]))
        """
        require((notes is None) != (name is None), "give either notes or name")
        notes = name if notes is None else notes
        if isinstance(notes, str):
            return self([notes]).values[0]
        indices = self._as_indices(notes).to(self.states.device)
        first_state, first_node = self._starts[indices, :, None].unbind(1)
        end_state, end_node = self._starts[indices + 1, :, None].unbind(1)
        steps = torch.arange(int((end_node - first_node).max()), device=self.states.device)
        nodes = (first_node + steps).minimum(end_node - 1)  # a shorter note repeats its last node
        times, states = self.node_times[nodes], first_state + self.node_states[nodes]
        in_range = (first_state <= states) & (states < end_state) & (times >= 0)
        require(in_range.all(), "the bank is damaged: node_times or node_states are out of range")
        weights = marks_to_weights(nodes_to_marks(times, states), self.states.dtype)
        return Frames(interpolate(self.states[None], weights), times[:, -1] + 1)

    def _as_indices(self, notes: Any) -> Tensor:
        """(batch,), from names or from integers of any type."""
        if isinstance(notes, np.ndarray) and notes.dtype.kind in "UO":
            notes = notes.tolist()
        if isinstance(notes, Iterable) and not isinstance(notes, Tensor | np.ndarray):
            notes = [self._index(note) if isinstance(note, str) else note for note in notes]
        indices, last = as_integers("notes", notes), len(self.names) - 1
        if indices.ndim != 1 or not len(indices):
            raise shape_error("notes", indices, "(batch,)")
        valid = indices.equal(indices.clamp(0, last))
        require(valid, f"the notes' indices must be integers from 0 to {last}")
        return indices

    def _index(self, name: str) -> int:
        if name not in self._indices:
            raise unknown_name("note", name, self.names)
        return self._indices[name]
