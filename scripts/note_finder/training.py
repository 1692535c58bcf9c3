"""The training loop of both networks."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from timbre_torch.progress import progress_bar

_REPORTS = 20


def train(network: nn.Module, loss_of_batch: Callable[[], Tensor], steps: int) -> Iterator[float]:
    """Take so many `steps`, and now and then yield the mean loss since the last time.

    Muon updates the hidden layers, which takes far fewer steps than Adam alone.
    """
    hidden = [p for p in network.parameters() if p.ndim > 1 and len(p) >= 16]
    rest = [p for p in network.parameters() if p.ndim == 1 or len(p) < 16]
    # Muon takes matrices, so it gets a view of each kernel.
    matrices = [nn.Parameter(p.data.view(len(p), -1)) for p in hidden]
    optimisers = [
        torch.optim.Muon(matrices, lr=0.02, weight_decay=0.02, momentum=0.9),
        torch.optim.Adam(rest, lr=0.005),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(
            each, lambda step: min((step + 1) / 30, 1.01 - step / steps)
        )
        for each in optimisers
    ]
    losses = []
    with progress_bar("training", steps, "step") as bar:
        for step in range(1, steps + 1):
            network.zero_grad()
            loss = loss_of_batch()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            for matrix, weight in zip(matrices, hidden, strict=True):
                matrix.grad = None if weight.grad is None else weight.grad.reshape(matrix.shape)
            for optimiser, schedule in zip(optimisers, schedules, strict=True):
                optimiser.step()
                schedule.step()
            losses.append(loss.item())
            bar.update()
            if step % max(1, steps // _REPORTS) == 0 or step == steps:
                yield sum(losses) / len(losses)
                losses.clear()
