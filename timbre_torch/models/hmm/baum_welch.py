"""Expectation-maximisation over any number of batches, and for several restarts at once."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from timbre_torch.arguments import as_limit
from timbre_torch.errors import require
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.models.hmm.base import HMMBase
from timbre_torch.models.hmm.parameters import Statistics, no_autocast
from timbre_torch.models.hmm.sequences import SequenceBatch

__all__ = ["BaumWelch"]

_ROUNDING = 1e-4  # the relative fall of the objective that rounding can cause
_NEGLIGIBLE_GAIN = 1e-4  # as a share of the tolerance
_MAX_REMAINING_GAIN = 10  # in tolerances
_IMPOSSIBLE_COST = 1e9  # nats, for ranking models that rule out some sequences


class BaumWelch:
    """EM for a `HiddenMarkovModel` or an `HMMClassifier`, which it changes in place.

    `accumulate` every batch, then `update`; repeat until `stopped` holds the reason.

    Args:
        model: Anything with their `statistics`, `maximise` and `log_prior`.
        max_iterations: The most updates, or `math.inf`.
        tolerance: EM stops once an update gains fewer nats a frame than this. Unless the model is
            left-to-right, it goes on across a plateau: while the gains are not dying away, or while
            symbols are explained no better than by their frequencies.

    Attributes:
        objectives: Before each update, the log-likelihood and log prior in nats a frame:
            a number, or one for each class.
        stopped: None, or why to stop.

    >>> from timbre_torch.models import GaussianEmissions, HiddenMarkovModel
    >>> hmm = HiddenMarkovModel(GaussianEmissions(1, 1))
    >>> training = BaumWelch(hmm)
    >>> for batch in torch.tensor([1.0, 2.0, 4.0, 5.0]).view(2, 1, 2, 1):
    ...     training.accumulate(batch)
    >>> training.update()
    >>> round(hmm.emissions.means.item(), 3)
    3.0
    >>> training.repeat(torch.tensor([[[1.0], [5.0]]])).stopped.startswith("converged")
    True
    """

    def __init__(self, model: Any, *, max_iterations: float = 100, tolerance: float = 1e-4) -> None:
        self.model, self.tolerance = model, float(tolerance)
        self.max_iterations = as_limit("max_iterations", max_iterations)
        self.objectives: list[Tensor] = []
        self.stopped: str | None = None
        self._sums: Statistics = {}

    def accumulate(self, *batch: Any, **options: Any) -> None:
        """Add the statistics of one batch: the E-step.

        Args:
            *batch, **options: The arguments of the model's `statistics`.
        """
        self._add(self.model.statistics(*batch, **options))

    def update(self, gather: Callable[[Statistics], Sequence[Statistics]] | None = None) -> None:
        """Set the model from the statistics, and clear them: the M-step.

        Args:
            gather: In distributed training, from this process's statistics to those of all.
        """
        if gather is not None:
            own, self._sums = self._sums, {}
            for statistics in gather(own):
                self._add(statistics)
        require(self._sums, "there is nothing to update from: accumulate a batch first")
        sums, self._sums = self._sums, {}
        require(
            sums["log_likelihood"].isfinite().all(),
            "the likelihood is not finite: the observations hold NaN or infinite values. "
            "Mark missing ones with `observed`",
        )
        require(sums["frames"].sum() > 0, "no sequence is possible under the model")
        if (impossible := int(sums["impossible"].sum())) and not self.objectives:
            warnings.warn(f"EM leaves out {impossible} sequences that have no path", stacklevel=2)
        with torch.no_grad():
            objective = sums["log_likelihood"] + self.model.log_prior()
            self.objectives.append((objective / sums["frames"]).where(sums["frames"] > 0, 0).cpu())
            self.model.maximise(sums)
        self.stopped = self._stopping_reason(self._no_better_than_unigram(sums))

    def repeat(self, *batch: Any, **options: Any) -> Self:
        """Accumulate one batch and update, until there is a reason to stop.

        Args:
            *batch, **options: The arguments of the model's `statistics`.

        Returns:
            This record.
        """
        while not self.stopped:
            self.accumulate(*batch, **options)
            self.update()
        return self

    def _add(self, statistics: Statistics) -> None:
        for name, value in statistics.items():
            self._sums[name] = value.to(accumulation_dtype(value.device)) + self._sums.get(name, 0)

    def _stopping_reason(self, at_unigram: bool) -> str | None:
        count = len(self.objectives)
        if count > 1:
            gain = self.objectives[-1] - self.objectives[-2]
            if (gain < -_ROUNDING * (1 + self.objectives[-1].abs())).any():
                reason = f"the objective fell by {-gain.min():.2g} a frame in iteration {count}"
                advice = "did the data change, or is an update wrong?"
                warnings.warn(f"{reason}: {advice}", stacklevel=3)
                return reason
            gained_little = (gain < self.tolerance).all()
            if gained_little and not (at_unigram or self._may_be_on_plateau()):
                return f"converged in {count} iterations, gaining under {self.tolerance:g} a frame"
        if count < self.max_iterations:
            return None
        reason = f"reached the limit of {count} iterations"
        plateau = " on a plateau, no better than the symbols' frequencies alone"
        return reason + plateau if at_unigram else reason

    def _no_better_than_unigram(self, sums: Statistics) -> bool:
        """Whether several states explain symbols no better than one state would.

        There the likelihood is flat, and EM's gains can die away far from any maximum.
        """
        if "emissions.symbols" not in sums or not getattr(self.model, "_can_plateau", False):
            return False
        counts = sums["emissions.symbols"].sum(0)
        excess = sums["log_likelihood"] - counts.xlogy(counts / counts.sum()).sum()
        return bool((excess / sums["frames"]).abs() < _MAX_REMAINING_GAIN * self.tolerance)

    def _may_be_on_plateau(self) -> bool:
        """Whether the small gains could still add up to much, as they do near equal states."""
        if not getattr(self.model, "_can_plateau", False):
            return False
        gains = torch.stack(self.objectives[-3:]).diff(dim=0)
        earlier, latest = gains[0], gains[-1]
        # Gains that shrink by a constant ratio have latest² / (earlier - latest) to come.
        decaying = latest.square() < _MAX_REMAINING_GAIN * self.tolerance * (earlier - latest)
        # One small gain after a large one says nothing: EM falls onto a plateau in a step.
        settled = (earlier < _MAX_REMAINING_GAIN * self.tolerance) & decaying
        return not (settled | (latest < _NEGLIGIBLE_GAIN * self.tolerance)).all()


def expected_statistics(models: Sequence[HMMBase], batch: SequenceBatch) -> list[Statistics]:
    """The E-step of each of `models`, which have one shape and so run as one batch."""
    first = models[0]
    scores = _stacked_scores(models, batch)
    weights = batch.apply_weights(torch.ones_like(batch.lengths))
    # The likelihood's gradient with respect to each score is that score's expected count.
    with torch.inference_mode(False), torch.enable_grad():
        scores = [x.clone() if x.is_inference() else x.detach() for x in scores]
        scores = [x.requires_grad_() for x in scores]
        total = first._stacked_likelihoods(scores, batch.lengths.clone())
        grad_outputs = weights.to(total).expand_as(total).clone()
        *counts, posteriors = torch.autograd.grad(total, scores, grad_outputs)
    possible = total != -torch.inf
    total = total.detach().where(possible, 0).to(accumulation_dtype(total.device))
    sums = {
        "log_likelihood": batch.apply_weights(total).sum(1),
        "frames": batch.apply_weights(batch.lengths * possible).sum(1),
        "impossible": (~possible & (weights > 0)).sum(1),
        **dict(zip(first._count_names, counts, strict=True)),
    }
    results = [{name: value[at] for name, value in sums.items()} for at in range(len(models))]
    if first._trains_emissions():
        if (valid := batch.packing_mask(first.emissions)) is not None:
            batch, posteriors = batch.pack(valid), posteriors[:, valid][:, None]
        observations, mask = batch.observations, batch.mask_argument()
        for model, result, own_posteriors in zip(models, results, posteriors, strict=True):
            with no_autocast(own_posteriors):
                statistics = model.emissions.statistics(observations, own_posteriors, *mask)
            result |= {f"emissions.{name}": value for name, value in statistics.items()}
    return results


def train_restarts(records: Sequence[BaumWelch], batch: SequenceBatch) -> BaumWelch:
    """Run EM on each record's model until it has its own reason to stop. Give the likeliest."""
    if len(records) == 1:
        return records[0].repeat(**batch.as_arguments())
    while running := [record for record in records if not record.stopped]:
        statistics = expected_statistics([record.model for record in running], batch)
        for record, own in zip(running, statistics, strict=True):
            record._add(own)
            record.update()
    return records[int(mean_log_likelihoods([record.model for record in records], batch).argmax())]


@torch.no_grad()
def mean_log_likelihoods(models: Sequence[HMMBase], batch: SequenceBatch) -> Tensor:
    """The log-likelihood (models,) of `batch` in nats a frame."""
    scores = models[0]._stacked_likelihoods(_stacked_scores(models, batch), batch.lengths)
    scores = scores.to(accumulation_dtype(scores.device))
    scores = scores.nan_to_num(nan=-_IMPOSSIBLE_COST, posinf=0, neginf=-_IMPOSSIBLE_COST)
    return batch.apply_weights(scores).sum(1) / batch.apply_weights(batch.lengths).sum()


@torch.no_grad()
def _stacked_scores(models: Sequence[HMMBase], batch: SequenceBatch) -> list[Tensor]:
    """The tables and emission scores, each with a leading dimension of models."""
    kinds = zip(*(model._scores(batch) for model in models), strict=True)
    return [torch.stack(scores) if len(scores) > 1 else scores[0][None] for scores in kinds]
