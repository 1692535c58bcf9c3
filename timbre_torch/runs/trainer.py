"""A Lightning trainer that says only what the user needs."""

import contextlib
import logging
import re
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from lightning.pytorch.plugins import HalfPrecision
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from lightning_utilities import apply_to_collection

from timbre_torch.errors import InputError, require
from timbre_torch.progress import progress_bar
from timbre_torch.runs.cluster import make_trainer
from timbre_torch.runs.folder import RunFolder
from timbre_torch.text import printable_name

__all__: list[str] = []


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners, and its advice on what a run has chosen on purpose."""
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
        warnings.filterwarnings("ignore", "Total length of .* is zero")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield


@contextlib.contextmanager
def running_trainer(
    options: dict[str, Any],
    config: dict[str, Any],
    folder: RunFolder,
    epochs: int = 1,
    callbacks: Sequence[Callback] = (),
) -> Iterator[Trainer]:
    """A trainer with the user's `options`, which runs for `epochs` unless they say otherwise.

    Its loggers get the `config`, and Lightning's complaints about the options are `InputError`s.
    """
    epochs = epochs if options.get("max_epochs") is None else options["max_epochs"]
    counts = {"max_epochs": epochs}
    counts["accumulate_grad_batches"] = options.get("accumulate_grad_batches", 1)
    if (interval := options.get("check_val_every_n_epoch")) is not None:
        counts["check_val_every_n_epoch"] = interval
    for name, count in counts.items():  # Lightning would divide by the last two
        valid = isinstance(count, int) and count >= 1
        require(valid, f"trainer.{name} must be at least 1, not {count}")
    has_bar = any(isinstance(callback, ProgressBar) for callback in options["callbacks"])
    defaults = {
        "enable_progress_bar": has_bar,
        "enable_model_summary": False,
        "enable_checkpointing": bool(callbacks),
        "num_sanity_val_steps": 0,
        "default_root_dir": folder.logs,  # where Lightning would also look for a SLURM checkpoint
    }
    ours = [_KeepSigterm(), *callbacks, *([] if has_bar else [_EpochBar()])]
    options = defaults | options | {"max_epochs": epochs, "callbacks": ours + options["callbacks"]}
    trainer = make_trainer(options)
    if isinstance(trainer.precision_plugin, HalfPrecision):
        fault = f"trainer.precision={trainer.precision} is too coarse for EM and least squares"
        raise InputError(f"{fault}. Take 32-true, 64-true or a mixed precision")
    try:
        for logger in trainer.loggers:
            _prepare_for_any_name(logger, trainer)
            logger.log_hyperparams(apply_to_collection(config, str, printable_name))
        yield trainer
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        about_options = re.search("Early stopping conditioned|val_check_interval", str(error))
        if not about_options and not isinstance(error, MisconfigurationException):
            raise
        raise InputError(f"the trainer options cannot be used: {error}") from error
    finally:
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger) and logger._experiment is not None:
                logger.experiment.finish()  # or a sweep's next run would join this one


def _prepare_for_any_name(logger: Logger, trainer: Trainer) -> None:
    if isinstance(logger, CSVLogger) and trainer.is_global_zero:
        logger.experiment._fs = _InUTF8(logger.experiment._fs)
    if isinstance(logger, TensorBoardLogger) and printable_name(path := logger.root_dir) != path:
        fault = f"TensorBoard cannot write to {path}, which is not text in this locale"
        raise InputError(f"{fault}. Set another output_dir or logger.save_dir")


class _InUTF8:
    """A CSV logger's file system. It would write in the locale's encoding, which may lack the
    letters of an instrument that a metric names."""

    def __init__(self, files: Any) -> None:
        self.files = files

    def open(self, *arguments: Any, **options: Any) -> Any:
        return self.files.open(*arguments, **options | {"encoding": "utf-8"})

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "files"), name)  # unset during unpickling


class _KeepSigterm(Callback):
    """Lightning's own handler exits with 0, and can hang a group of processes."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    on_validation_start = on_test_start = on_train_start


class _EpochBar(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total, done = trainer.max_epochs or 0, trainer.current_epoch
        self.bar = progress_bar("training", total, "epoch", done=done)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.total = self.bar.n  # training may have stopped early
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()  # so that the error starts on a line of its own
