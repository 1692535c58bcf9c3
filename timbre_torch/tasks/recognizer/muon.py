"""Muon for a stack of networks, which reaches in few steps what Adam does in many."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

__all__: list[str] = []

_MOMENTUM, _NEWTON_SCHULZ_STEPS = 0.9, 4
_QUINTIC = (3.4445, -4.775, 2.0315)  # Jordan's, which lifts small singular values fastest


class StackedMuon(torch.optim.AdamW):
    """Orthogonalised momentum for `matrices` (members, inputs, outputs), and AdamW for the `rest`.

    torch's own Muon takes single matrices only, and would need a second optimiser for the rest.
    """

    def __init__(
        self, matrices: Sequence[nn.Parameter], rest: Sequence[nn.Parameter], learning_rate: float
    ) -> None:
        hidden = {"params": matrices, "lr": 2.5 * learning_rate, "weight_decay": 0.1}
        groups: list[dict[str, Any]] = [hidden, {"params": rest}]
        super().__init__(groups, learning_rate, weight_decay=0.05)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update all parameters. Returns the loss of any `closure`."""
        with torch.enable_grad():
            loss = closure() if closure else None
        group = self.param_groups[0]
        for matrix in group["params"]:
            if matrix.grad is None:
                continue
            state = self.state[matrix]
            if not state:  # AdamW's loader wants a step in every state
                state.update(momentum=torch.zeros_like(matrix), step=torch.zeros(()))
            state["momentum"].lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = orthogonalise(matrix.grad.lerp(state["momentum"], _MOMENTUM))
            matrix.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=group["lr"])
            matrix.grad = None  # so that AdamW passes it over
        super().step()
        return loss


def orthogonalise(matrices: Tensor) -> Tensor:
    """`matrices` (members, rows, columns) with their singular values brought near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    linear, cubic, quintic = _QUINTIC
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-7)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = matrices @ matrices.mT
        matrices = linear * matrices + (cubic * gram + quintic * gram @ gram) @ matrices
    return matrices
