"""A training run and an evaluation, from Lightning's loops to the files in their folders."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.utilities.model_helpers import is_overridden

from timbre_torch import processes
from timbre_torch.data.datamodule import NoteDataModule
from timbre_torch.files import write_atomically
from timbre_torch.models.storage import save
from timbre_torch.progress import print_status, warn
from timbre_torch.report import run as report
from timbre_torch.report.page import Outcome
from timbre_torch.runs.checkpoints import EveryEpoch, SafetensorsIO, fingerprint
from timbre_torch.runs.folder import RunFolder
from timbre_torch.runs.notes_csv import format_notes_csv
from timbre_torch.runs.trainer import running_trainer
from timbre_torch.tasks.task import Task

__all__: list[str] = []

_LIGHTNING_EPOCHS = 1000  # for a module that names no number


@dataclass
class Experiment:
    """The fields of a subclass are `model` options. Its results open the report."""

    def before_training(self) -> None:
        """Refuse, before the work, what would fail after it."""

    def after_training(self, task: Any) -> Outcome:
        """The results for a `task` that has been fitted and tested."""
        return Outcome()

    def after_evaluation(self, task: Any, stored: dict[str, float]) -> Outcome:
        """The results for a tested `task`, whose training gave the `stored` metrics."""
        return Outcome()


class Job(NamedTuple):
    """A configuration, the objects that it names, and the folder that they write to."""

    config: dict[str, Any]
    task: LightningModule
    experiment: Experiment
    data: NoteDataModule
    trainer_options: dict[str, Any]
    folder: RunFolder


def train(job: Job) -> None:
    """Train, or resume from the folder's checkpoint, and score the validation and test notes."""
    config, task, experiment, data, _, folder = job
    experiment.before_training()
    resumed = processes.run_once(lambda: folder.resumes(config))
    if resumed:
        print_status(f"resuming from {folder.checkpoint}")
    holds_out = getattr(task, "generalises", True)

    def training_notes() -> str:
        splits = ("train", "validation") if holds_out else ("all",)
        return fingerprint([item for split in splits for item in data.notes(split)])

    epochs = getattr(task, "epochs", _LIGHTNING_EPOCHS)
    # Nothing is overwritten until the notes have been read and the model is built.
    begin = LambdaCallback(on_fit_start=lambda *_: processes.run_once(lambda: folder.begin(config)))
    callbacks = [begin, EveryEpoch(folder.checkpoint)]
    with running_trainer(job.trainer_options, config, folder, epochs, callbacks) as trainer:
        trainer.strategy.checkpoint_io = SafetensorsIO(training_notes)
        trainer.fit(task, datamodule=data, ckpt_path=folder.checkpoint if resumed else None)
        if isinstance(task, Task):
            processes.run_once(lambda: save(copy.deepcopy(task.model).float(), folder.model))
        if not data.notes("test"):
            warn("there is no test note, so the model is not scored")
        metrics = _run_loop(trainer.validate, job) if is_overridden("validation_step", task) else {}
        metrics |= _run_loop(trainer.test, job) if is_overridden("test_step", task) else {}
        outcome = experiment.after_training(task.to(trainer.strategy.root_device))
        counts = {
            "train/notes": len(data.notes("train" if holds_out else "all")),
            "validation/notes": len(data.notes("validation")) if holds_out else 0,
            "test/notes": len(data.notes("test")),
        }
        outcome += _own_outcome(task) + Outcome(metrics=metrics | counts)
        summary = report.training_summary(outcome, counts, data.source.describe())
        _write_results(job, trainer, outcome, summary)


def evaluate(job: Job) -> None:
    """Score a task that holds a trained model, on one split of a collection."""
    config, task, experiment, data, _, folder = job
    with running_trainer(job.trainer_options, config, folder) as trainer:
        metrics = _run_loop(trainer.test, job)
        stored = RunFolder(config["run"]).read_metrics()
        outcome = experiment.after_evaluation(task.to(trainer.strategy.root_device), stored)
        count = len(data.corpus.notes)
        outcome += _own_outcome(task) + Outcome(metrics={**metrics, "test/notes": count})
        processes.run_once(lambda: folder.begin(config))
        place = data.source.describe()
        summary = report.evaluation_summary(config["run"], count, place, data.split)
        _write_results(job, trainer, outcome, summary)


def _run_loop(loop: Callable[..., Any], job: Job) -> dict[str, float]:
    """What the task logs in the trainer's validation or test `loop`, which may have no batches."""
    results = loop(job.task, datamodule=job.data, verbose=False) or []
    return {name: value for logged in results for name, value in logged.items()}


def _own_outcome(task: LightningModule) -> Outcome:
    if isinstance(task, Task) and processes.rank() == 0:  # only the first process writes a report
        return task.outcome()
    return Outcome(title=type(task).__name__)


def _write_results(job: Job, trainer: Trainer, outcome: Outcome, summary: str) -> None:
    if processes.rank():
        return
    corpus, folder = job.data.corpus, job.folder
    metrics = outcome.metrics | {
        "data/skipped_files": len(corpus.skipped_files()),
        "data/cut_files": len({item.note.path for item in corpus.notes if item.note.cut_by}),
        "data/left_out_notes": len(corpus.left_out) + len(corpus.skipped_cuts()),
        "data/unknown_instrument_notes": len(corpus.unknown),
        "data/misnamed_notes": len(corpus.misnamed()),
    }
    for name in metrics:
        if name.endswith(("/notes", "/candidates")):  # Lightning logs counts as floats
            metrics[name] = round(metrics[name])
    unlogged = {k: v for k, v in metrics.items() if k not in trainer.callback_metrics}
    for logger in trainer.loggers:
        logger.log_metrics(unlogged, trainer.global_step)
        logger.save()
    write_atomically(folder.notes, format_notes_csv(corpus))
    write_atomically(folder.report, report.page(outcome, summary, corpus))
    folder.finish(metrics)
    for table in outcome.tables:
        print(table.text(), end="\n\n")
    print(f"Report: {folder.report}")
