"""A Lightning loop for HMMs and their classifiers: EM, then gradient descent."""

import math
import statistics
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from timbre_torch import processes
from timbre_torch.arguments import unwrap_numpy_scalars
from timbre_torch.errors import InputError, require, require_positive
from timbre_torch.models import BaumWelch

__all__ = ["SequenceTraining"]


class SequenceTraining(LightningModule):
    """Trains a `HiddenMarkovModel` or an `HMMClassifier` from where it stands.

    An epoch is one iteration of EM, over any number of batches, until that converges or has had
    `em_iterations`. Then `gradient_epochs` of Adam lower the model's `loss`, and the trainer stops.
    A batch is a dict of the arguments of `loss`, or a tuple (observations, lengths, labels) that
    may leave out the last ones. Under DDP, EM adds up the statistics of all processes.

    It logs `train/em_objective` during EM and `train/loss` after it, and the model's `loss` as
    `validation/loss` and `test/loss`.

    Args:
        model: It is changed in place.
        em_iterations: The most; 0 goes straight to gradient descent.
        tolerance: EM has converged when it gains less, in nats a frame.
        gradient_epochs, learning_rate: Of Adam. The rate falls to 0 over their second half.

    Attributes:
        em: The record of EM, or None.
        losses: The mean loss in each epoch of gradient descent.

    >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
    >>> SequenceTraining(HiddenMarkovModel(GaussianEmissions(3, 2)), em_iterations=5).in_em
    True
    """

    @unwrap_numpy_scalars
    def __init__(
        self,
        model: Any,
        *,
        em_iterations: int = 100,
        tolerance: float = 1e-4,
        gradient_epochs: int = 0,
        learning_rate: float = 0.01,
    ) -> None:
        super().__init__()
        if min(em_iterations, gradient_epochs) < 0 or em_iterations == gradient_epochs == 0:
            raise InputError("em_iterations and gradient_epochs must not be negative or both 0")
        require_positive(learning_rate=learning_rate)
        self.em_iterations, self.tolerance = em_iterations, tolerance
        self.gradient_epochs, self.learning_rate = gradient_epochs, learning_rate
        self.start_from(model)

    def start_from(self, model: Any) -> None:
        """Go on with another model, and forget any training so far.

        Args:
            model: It is changed in place.

        >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
        >>> training = SequenceTraining(HiddenMarkovModel(GaussianEmissions(3, 2)))
        >>> training.start_from(HiddenMarkovModel(GaussianEmissions(5, 2)))
        >>> training.model.num_states
        5
        """
        self.model = model
        self.em: BaumWelch | None = None
        if self.em_iterations:
            self.em = BaumWelch(model, max_iterations=self.em_iterations, tolerance=self.tolerance)
        self.losses: list[float] = []
        self._batch_losses: list[Tensor] = []
        self._accumulated = False

    @property
    def in_em(self) -> bool:
        """Whether this epoch is one of EM."""
        return self.em is not None and not self.em.stopped

    @property
    def finished(self) -> bool:
        """Whether nothing is left to do."""
        return not self.in_em and len(self.losses) >= self.gradient_epochs

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.model.parameters(), self.learning_rate)

    def training_step(self, batch: Any) -> Tensor:
        return self._step(_as_arguments(batch), 1)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        if self.in_em or self.finished:
            optimizer_closure()  # the training step, with no descent
            return
        done = len(self.losses) + batch_idx / self.trainer.num_training_batches
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * min(1, 2 * (1 - done / self.gradient_epochs))
        optimizer.step(closure=optimizer_closure)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.trainer.is_last_batch:  # so that validation sees this epoch's model
            self._maximise()

    def on_train_epoch_end(self) -> None:
        self._maximise()  # if the epoch was cut short, or its length was not known
        if self._batch_losses:
            own = torch.stack(self._batch_losses).mean().item()
            self.losses.append(statistics.fmean(processes.all_gather(own)))
            self._batch_losses.clear()
            advice = f"lower the learning_rate from {self.learning_rate}"
            require(math.isfinite(self.losses[-1]), f"training diverged: {advice}")
            self.log("train/loss", self.losses[-1], sync_dist=True)
        elif self.em is not None and self.em.objectives:
            self.log("train/em_objective", self.em.objectives[-1].mean(), sync_dist=True)
        self.trainer.should_stop |= self.finished

    def validation_step(self, batch: Any) -> None:
        self._log_loss("validation/loss", _as_arguments(batch))

    def test_step(self, batch: Any) -> None:
        self._log_loss("test/loss", _as_arguments(batch))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["losses"] = list(self.losses)
        if self.em is not None:
            checkpoint["em"] = {"objectives": list(self.em.objectives), "stopped": self.em.stopped}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.losses = list(checkpoint["losses"])
        if self.em is not None:
            self.em.objectives = list(checkpoint["em"]["objectives"])
            self.em.stopped = checkpoint["em"]["stopped"]

    def _step(self, batch: dict[str, Tensor], weight: float) -> Tensor:
        """The loss, or in EM a dummy. `weight` is that of `processes.weighted_shard`."""
        if not self.in_em and not self.finished:
            loss = weight * self.model.loss(**batch)
            self._batch_losses.append(loss.detach())
            return loss
        if self.em is not None and self.in_em:
            self._accumulated = True
            if weight:
                self.em.accumulate(**batch)
        # EM needs no gradient, but DDP waits for one of every parameter: this gives it zeros.
        return torch.cat([parameter.flatten()[:0] for parameter in self.parameters()]).sum()

    def _maximise(self) -> None:
        if self.em is not None and self._accumulated:
            self._accumulated = False
            self.em.update(self._gather)

    def _gather(self, own: dict[str, Tensor]) -> list[dict[str, Tensor]]:
        parts = processes.all_gather({name: value.cpu() for name, value in own.items()})
        return [{name: value.to(self.device) for name, value in part.items()} for part in parts]

    def _log_loss(self, name: str, batch: dict[str, Tensor]) -> None:
        size = len(batch["observations"])
        self.log(name, self.model.loss(**batch), batch_size=size, sync_dist=True)


def _as_arguments(batch: Any) -> dict[str, Tensor]:
    if isinstance(batch, dict):
        return batch
    parts = [batch] if isinstance(batch, Tensor) else batch
    return dict(zip(("observations", "lengths", "labels"), parts, strict=False))
