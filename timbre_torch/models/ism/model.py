"""A sequence as straight moves between a few states."""

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from timbre_torch.errors import require, unknown_name
from timbre_torch.inference.hmm.chain import as_lengths, check_lengths
from timbre_torch.inference.logspace import widest

if TYPE_CHECKING:
    from timbre_torch.models.ism.search import Search, Solution

__all__ = ["InterpolatingStateModel"]

Method = Literal["refined", "grouped", "basic"]


class InterpolatingStateModel(nn.Module):
    """At each node the output is one of the states, and between nodes it moves in a line.

    Attributes:
        states: (num_states, features), the parameter.
        node_times: (nodes,) rising frame numbers, from 0 to the last frame.
        node_states: (nodes,) the state at each node.

    >>> zigzag = torch.tensor([0.0, 1, 2, 3, 1.5, 0, 3])[:, None]
    >>> ism = InterpolatingStateModel.fit(zigzag, num_states=2)
    >>> ism.node_times, ism.node_states, torch.allclose(ism(), zigzag, atol=1e-5)
    (tensor([0, 3, 5, 6]), tensor([0, 1, 0, 1]), True)
    """

    node_times: Tensor
    node_states: Tensor

    def __init__(self, states: Tensor, node_times: Tensor, node_states: Tensor) -> None:
        super().__init__()
        times, chosen = (
            torch.as_tensor(x, device=states.device) for x in (node_times, node_states)
        )
        require(
            states.ndim == 2 and states.is_floating_point(),
            f"states must be floats (num_states, features), not {tuple(states.shape)}",
        )
        require(
            times.ndim == 1 and len(times) and times[0] == 0 and (times.long().diff() > 0).all(),
            "node_times must rise from 0",
        )
        require(
            chosen.shape == times.shape and ((chosen >= 0) & (chosen < len(states))).all(),
            f"node_states must be {len(times)} numbers from 0 to {len(states) - 1}",
        )
        self.states = nn.Parameter(states.detach().clone())
        self.register_buffer("node_times", times.long().clone())
        self.register_buffer("node_states", chosen.long().clone())

    def forward(self) -> Tensor:
        """The sequence (time, features): eqs. 1 and 2."""
        before, after, share = self._places(self.states.dtype)
        return self.states[before].lerp(self.states[after], share)

    def least_squares(self, features: Tensor, free: list[int] | None = None) -> Tensor:
        """The states that fit `features` (time, features) best with these nodes: eqs. 4 to 8.

        Only the `free` states move, or all. The model is not changed, and gradients flow.
        """
        before, after, share = self._places(wide := widest(features.device))
        wanted = len(share), self.states.shape[1]
        require(features.shape == wanted, f"features must be {wanted}, not {tuple(features.shape)}")
        count = len(self.states)
        require(all(0 <= k < count for k in free or []), f"free must hold states below {count}")
        weights = share.new_zeros(len(share), count)
        weights.scatter_add_(1, torch.stack([before, after], 1), torch.cat([1 - share, share], 1))
        moving = self.node_states.unique()
        if free is not None:
            moving = moving[torch.isin(moving, moving.new_tensor(free))]
        fixed = self.states.to(wide).index_fill(0, moving, 0)
        own, rest = weights[:, moving], features.to(wide) - weights @ fixed
        solved = torch.linalg.solve(own.T @ own, own.T @ rest)
        return fixed.index_copy(0, moving, solved).to(self.states.dtype)

    @classmethod
    def fit(
        cls,
        features: Tensor,
        num_states: int | None = None,
        *,
        lengths: Tensor | None = None,
        method: Method = "refined",
        target_rms: float | None = None,
        node_price: float = 0.0,
        max_nodes: int | None = None,
        max_transition: int = 256,
        seed: int = 0,
    ) -> Any:
        """The model of `features` (time, features), or a list for (batch, time, features).

        The search runs on the CPU, and the models go to the features' device.

        Args:
            num_states: The most states; 5 unless there is a `target_rms`.
            lengths: (batch,) frames.
            method: The paper's "basic" or faster "grouped" search, or that "refined".
            target_rms: Take the fewest states whose RMS error is at most this, if any is.
            node_price: The summed squared error that a node must save.
            max_nodes: The most nodes.
            max_transition: The longest transition, in frames, that the refinement makes.
        """
        from timbre_torch.kernels.cpu.jit import run_jobs
        from timbre_torch.models.ism.search import Search

        if num_states is None and target_rms is None:
            num_states = 5
        plan = _Plan(num_states, method, target_rms, node_price, max_nodes)
        plan.check()
        require(max_transition >= 1, f"max_transition must be at least 1, not {max_transition}")
        features = torch.as_tensor(features)
        dtype = features.dtype if features.is_floating_point() else torch.get_default_dtype()
        sequences = _sequences(features, lengths)

        def fit_one(frames: Tensor) -> InterpolatingStateModel:
            search = Search(frames.numpy(), max_transition, seed)
            states, times, chosen = map(torch.from_numpy, search.restored(plan.run(search))[:3])
            return cls(states.to(features.device, dtype), times, chosen)

        models = run_jobs(fit_one, sequences)
        return models if features.ndim == 3 else models[0]

    def extra_repr(self) -> str:
        return f"{len(self.states)} states, {len(self.node_times)} nodes"

    def _places(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """Each frame's two states (time,), and the weight (time, 1) of the second."""
        times = self.node_times
        frames = torch.arange(int(times[-1]) + 1, device=times.device)
        node = torch.searchsorted(times, frames, right=True) - 1
        following = (node + 1).clamp_max(len(times) - 1)
        share = (frames - times[node]).to(dtype) / (times[following] - times[node]).clamp_min(1)
        return self.node_states[node], self.node_states[following], share[:, None]


class _Plan(NamedTuple):
    num_states: int | None
    method: Method
    target_rms: float | None
    node_price: float
    max_nodes: int | None

    def check(self) -> None:
        if self.method not in (methods := ("refined", "grouped", "basic")):
            raise unknown_name("method", self.method, methods)
        least = {"num_states": 1, "target_rms": 0, "node_price": 0, "max_nodes": 2}
        for name, bound in least.items():
            value = getattr(self, name)
            require(
                value is None or bound <= value < math.inf,
                f"{name} must be at least {bound}, not {value}",
            )
        require(
            self.method == "refined" or (not self.node_price and self.max_nodes is None),
            f"node_price and max_nodes need the refined method, not {self.method}",
        )

    def run(self, search: "Search") -> "Solution":
        most = min(self.num_states or len(search.frames), len(search.frames))
        if self.target_rms is None:
            return self._solve(search, most)
        allowed = (self.target_rms / search.scale) ** 2 * search.frames.size
        too_few, enough = 0, 1
        while (best := self._solve(search, enough)).error > allowed and enough < most:
            too_few, enough = enough, min(2 * enough, most)
        while best.error <= allowed and enough - too_few > 1:
            middle = (too_few + enough) // 2
            if (trial := self._solve(search, middle)).error <= allowed:
                best, enough = trial, middle
            else:
                too_few = middle
        return best

    def _solve(self, search: "Search", count: int) -> "Solution":
        solution = search.greedy(count, grouped=self.method != "basic")
        price = self.node_price / search.scale**2
        if self.method == "refined":
            solution = search.refine(solution, price)
        return search.capped(solution, price, self.max_nodes) if self.max_nodes else solution


def _sequences(features: Tensor, lengths: Tensor | None) -> list[Tensor]:
    require(
        features.ndim in (2, 3) and 0 not in features.shape[-2:],
        "features must be (time, features) or (batch, time, features) with at least one frame, "
        f"not {tuple(features.shape)}",
    )
    batch = features.detach().cpu().double().reshape(-1, *features.shape[-2:])
    counts = as_lengths(lengths, batch.shape[1], batch.device)
    require(counts.shape in ((), batch.shape[:1]), f"lengths must be {len(batch)} numbers")
    check_lengths(counts, batch.shape[1])
    sequences = [row[:count] for row, count in zip(batch, counts.expand(len(batch)), strict=True)]
    for number, frames in enumerate(sequences):
        where = f" in sequence {number}" if features.ndim == 3 else ""
        require(frames.isfinite().all(), f"the features hold NaN or infinite values{where}")
    return sequences
