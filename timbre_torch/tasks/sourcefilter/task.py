"""The source-filter model's training loop."""

import copy
import math
from typing import Any, Literal

import torch
from torch import Tensor

from timbre_torch import limits, processes
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import Batches, epoch_generator, subsample
from timbre_torch.errors import require, require_choice
from timbre_torch.models import SourceFilterModel
from timbre_torch.models.sourcefilter import fitting
from timbre_torch.models.sourcefilter.calibration import calibrate
from timbre_torch.models.sourcefilter.instrument import fit_playable
from timbre_torch.models.sourcefilter.objective import (
    Batch,
    Statistics,
    coefficients,
    cost,
    objective,
    place_notes,
    roughness_matrix,
)
from timbre_torch.models.sourcefilter.source_and_filter import roughness
from timbre_torch.progress import print_status
from timbre_torch.report import sourcefilter as report
from timbre_torch.report.page import Outcome
from timbre_torch.report.resynthesis import summarise_comparisons
from timbre_torch.tasks.scoring import ScoringBatch
from timbre_torch.tasks.sourcefilter import scoring
from timbre_torch.tasks.sourcefilter.notes import (
    Envelopes,
    PlayableEnvelopes,
    batches,
    collate,
    example_of,
    statistics_of,
)
from timbre_torch.tasks.sourcefilter.resynthesis_metrics import compare_with_recordings
from timbre_torch.tasks.task import Task, require_finite

__all__ = ["SourceFilterTask"]

# By optimiser: the learning rate, the momentum, and the epochs of each mode.
_DEFAULTS = {
    "preconditioned": (0.25, 0.8, {"online": 25, "offline": 100, "solve": 1}),
    "sgd": (0.5, 0.0, {"online": 100, "offline": 500, "solve": 1}),
}
# A preconditioned epoch goes as far in a few steps as in many.
_PRECONDITIONED_STEPS = 8
_MAX_PLAYABLE_NOTES = 1000  # of an instrument, which are all in memory at once
_MIN_VALIDATION_NOTES = 30  # fewer would choose the filter's resolution by chance


class SourceFilterTask(Task):
    """`model=sourcefilter`: gradient descent on the paper's cost, for all instruments at once.

    The cost is quadratic, so each note is reduced once to a few small matrices, and a step never
    touches a frame. `train/loss` and `validation/loss` are mean costs in dB², and only the first
    has the penalty.

    Args:
        mode: A step takes a few notes of each instrument ("online") or all notes ("offline").
            "solve" goes straight to the optimum.
        optimizer: "sgd" is the paper's plain step. "preconditioned" scales it by the curvature.
        start: "informed" is each partial's mean level and a flat filter; or "random".
        smoothness: The weight of the penalty, against the summed cost of all notes. None is 0.3.
        filter_octaves: As for `SourceFilterModel`. None is a semitone. If most notes are cut from
            recordings, the validation notes may choose less for either of these that is None.
        batch_size: The notes of each instrument in an online step. None is 1 for "sgd", and else
            as many as make eight steps an epoch.
        learning_rate, momentum: None is the optimiser's own.
        playable: Whether the fit ends by learning the full band, noise, timing and vibrato, from
            the training and validation notes.
        normalise_variance: False has the report plot eqs. 14-15 as the paper prints them.
        **architecture: For `SourceFilterModel`, which is `model` after the fit.

    >>> SourceFilterTask(optimizer="sgd", num_partials=16).momentum
    0.0
    """

    model: SourceFilterModel
    architecture = SourceFilterModel
    playable = False  # for a pickled task that lacks this attribute

    def __init__(
        self,
        *,
        mode: Literal["online", "offline", "solve"] = "online",
        optimizer: Literal["preconditioned", "sgd"] = "preconditioned",
        start: Literal["informed", "random"] = "informed",
        smoothness: float | None = None,
        filter_octaves: float | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        momentum: float | None = None,
        playable: bool = True,
        normalise_variance: bool = True,
        **architecture: Any,
    ) -> None:
        super().__init__()
        require_choice("model.optimizer", optimizer, _DEFAULTS)
        own_rate, own_momentum, epochs = _DEFAULTS[optimizer]
        learning_rate = own_rate if learning_rate is None else learning_rate
        momentum = own_momentum if momentum is None else momentum
        self.save_hyperparameters()
        require_choice("model.mode", mode, epochs)
        require_choice("model.start", start, ("informed", "random"))
        self.details = scoring.candidate_resolutions(filter_octaves, smoothness)
        filter_octaves, smoothness = self.details[0]
        require(smoothness >= 0, f"model.smoothness must not be negative, not {smoothness}")
        require(learning_rate > 0, f"model.learning_rate must be positive, not {learning_rate}")
        require(0 <= momentum < 1, f"model.momentum must be from 0 to below 1, not {momentum}")
        require(batch_size is None or batch_size >= 1, "model.batch_size must be at least 1")
        self.batch_size = batch_size or (1 if optimizer == "sgd" else None)
        self.mode, self.start, self.smoothness = mode, start, smoothness
        self.plain, self.learning_rate, self.momentum = optimizer == "sgd", learning_rate, momentum
        self.normalise_variance, self.epochs = normalise_variance, epochs[mode]
        self.playable = playable
        # A placeholder until `setup`, which has the options checked early.
        self.model = SourceFilterModel(
            ["instrument"], filter_octaves=filter_octaves, **architecture
        )
        unknowns = sum(part.numel() for part in coefficients(self.model))
        limits.MODEL_NUMBERS.check(unknowns**2, "the system of equations for these model options")
        self.history: list[Tensor] = []  # from epoch 0: (train and validation, instruments)
        self.optimum = torch.zeros(0)
        self.tested: Notes = []
        self.results: dict[str | None, report.Result] = {}

    def extractor(self, *, training: bool) -> Envelopes:
        kind = PlayableEnvelopes if training and self.playable else Envelopes
        return kind(self.model.num_partials, float(self.model.max_hz), self.model.excitation)

    def collate(self, notes: Notes) -> Batch:
        return collate(notes, self.model.instruments)

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self.model = self._build_model()
        if stage != "test":
            notes = self.data.notes("validation")
            self.held_out = statistics_of(self.model, notes) if notes else None
        if stage == "fit":
            train = statistics_of(self.model, self.data.notes("train"))
            self._choose_resolution(train)
            self._initialise(train)

    def train_dataloader(self) -> Batches:
        return Batches(self._epoch_batches, torch.as_tensor)

    def val_dataloader(self) -> Batches:
        return Batches(lambda: [self.held_out] if self.held_out else [], lambda notes: notes)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rate = 0 if self.mode == "solve" else self.learning_rate
        nesterov = self.momentum > 0
        return torch.optim.SGD(coefficients(self.model), rate, self.momentum, nesterov=nesterov)

    def on_train_epoch_start(self) -> None:
        if self.mode == "online":
            # Single notes pull in different directions, so the steps must shrink to settle.
            remaining = max(0, 1 - self.current_epoch / self.max_epochs)
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = self.learning_rate * min(1, 2 * remaining) ** 2

    def training_step(self, rows: Tensor) -> Tensor:
        own = rows[processes.rank() :: processes.world_size()]
        notes = self.notes.select(own)
        # Each note carries its share of its instrument's penalty.
        penalty = self.smoothness * roughness(*coefficients(self.model)) / self.counts
        losses = cost(self.model, notes, self.placement.select(own)) + penalty[notes.instrument]
        if self.plain:  # the paper takes the mean over a step's notes
            losses = losses / self.notes.instrument[rows].bincount()[notes.instrument]
        return losses.sum() * processes.world_size()  # since DDP takes the mean over processes

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.preconditioner is not None:
            self.preconditioner.apply()
            return
        for parameter in (self.model.source_db, self.model.dynamic_db):
            if parameter.grad is not None:  # eqs. 11 and 12 leave out the cost's factor 1 / 2K
                parameter.grad *= 2 * self.model.num_partials

    def on_train_epoch_end(self) -> None:
        fitting.fix_gauge(self.model)
        self.history.append(self._costs())
        loss = self.history[-1][0].mean()
        require_finite([loss], self.learning_rate)
        self.log("train/loss", loss, sync_dist=True)

    def validation_step(self, notes: Statistics) -> None:
        loss = objective(self.model, notes, 0).nanmean()
        self.log("validation/loss", loss, batch_size=1, sync_dist=True)

    def on_fit_end(self) -> None:
        super().on_fit_end()
        train, validation = (self.data.notes(split) for split in ("train", "validation"))
        calibrate(self.model, batches(self.model, train), batches(self.model, validation))
        if self.playable:
            notes, names = [*train, *validation], self.model.instruments
            by_instrument = (subsample(_notes_of(x, notes), _MAX_PLAYABLE_NOTES) for x in names)
            fit_playable(self.model, ([*map(example_of, own)] for own in by_instrument))

    def test_step(self, batch: ScoringBatch) -> None:
        self.scores.add(batch.rows, *scoring.score(self.model, batch.inputs))

    def on_test_epoch_end(self) -> None:
        self.tested, columns = self.scores.take(self.data.notes(self.data.split))
        scores = scoring.Scores(*columns)
        self.results = {None: report.Result(scores.metrics())}
        for index in scores.instrument.unique().tolist():
            name, own = self.model.instruments[index], scores.of(index)
            variance = own.variance(normalise=self.normalise_variance)
            self.results[name] = report.Result(own.metrics(), variance)
        for owner, result in self.results.items():
            prefix = "test" if owner is None else f"test/{owner}"
            self.log_dict({f"{prefix}/{k}": v for k, v in result.metrics.items()}, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["history"] = torch.stack(self.history)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.history = list(checkpoint["history"])

    def outcome(self) -> Outcome:
        learning = None
        if len(self.optimum):
            training, validation = torch.stack(self.history).unbind(1)
            learning = report.LearningCurves(training, validation, self.optimum)
        # In an evaluation the corpus is the scored split, which a sampler must not have.
        trained = [*self.data.notes("train"), *self.data.notes("validation")] if learning else []
        resynthesis = {}
        for name in self.model.instruments:
            own = _notes_of(name, self.tested), _notes_of(name, trained)
            resynthesis[name] = summarise_comparisons(compare_with_recordings(self.model, *own))
        return report.outcome(self.model, self.results, learning, resynthesis)

    def _choose_resolution(self, train: Statistics) -> None:
        """Set the filter's width and the smoothness. The statistics depend on neither."""
        notes, chosen = self.data.notes("train"), self.details[0]
        are_cut = 2 * sum(item.note.cut_by is not None for item in notes) > len(notes)
        can_validate = len(self.data.notes("validation")) >= _MIN_VALIDATION_NOTES
        if are_cut and can_validate and len(self.details) > 1 and self.held_out is not None:
            chosen = scoring.best_resolution(self.model, self.details, train, self.held_out)
            if processes.rank() == 0:
                width = f"model.filter_octaves={chosen.filter_octaves:.3g}"
                smoothness = f"model.smoothness={chosen.smoothness}"
                print_status(f"the validation notes chose {width} and {smoothness}")
        self.smoothness = chosen.smoothness
        if chosen.filter_octaves != self.model.filter_octaves:
            self.model = self._build_model(filter_octaves=chosen.filter_octaves)

    @torch.no_grad()
    def _initialise(self, notes: Statistics) -> None:
        """Find the exact optimum, to measure training against, and set the first coefficients."""
        model = self.model
        fitting.fit_ranges(model, notes)
        self.notes, self.placement = notes, place_notes(model, notes)
        self.counts = notes.instrument.bincount()
        solved = model if self.mode == "solve" else copy.deepcopy(model)
        penalty = self.smoothness * roughness_matrix(model)
        fitting.solve(solved, notes, penalty)
        self.optimum = objective(solved, notes, self.smoothness, self.placement).cpu()
        self.preconditioner = None
        if self.mode != "solve":
            if not self.plain:
                self.preconditioner = fitting.Preconditioner(model, notes, penalty)
            if self.start == "informed":
                fitting.initialise_from_means(model, notes)
            else:
                fitting.initialise_randomly(model, torch.Generator().manual_seed(self.seed))
        self.history = [self._costs()]

    def _epoch_batches(self) -> list[Tensor]:
        """Each step's notes. Online, each instrument's are spread over the steps at random."""
        instrument, counts = self.notes.instrument.cpu(), self.counts.tolist()
        if self.mode != "online":
            return [torch.arange(len(instrument))]
        generator = epoch_generator(self.seed, self.current_epoch + 1)
        size = self.batch_size or math.ceil(max(counts) / _PRECONDITIONED_STEPS)
        turns = [torch.randperm(max(counts), generator=generator)[:count] for count in counts]
        step = torch.cat(turns) % math.ceil(max(counts) / size)
        rows = instrument.argsort(stable=True)[step.argsort(stable=True)]
        return list(rows.split(step.bincount().tolist()))

    @torch.no_grad()
    def _costs(self) -> Tensor:
        training = objective(self.model, self.notes, self.smoothness, self.placement)
        held_out = torch.full_like(training, torch.nan)
        if self.held_out is not None:
            held_out = objective(self.model, self.held_out, 0)
        return torch.stack([training, held_out]).cpu()


def _notes_of(instrument: str, notes: Notes) -> Notes:
    return [item for item in notes if item.note.instrument == instrument]
