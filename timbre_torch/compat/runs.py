"""Resuming and evaluating the runs, checkpoints and pickled tasks of earlier releases."""

from typing import Any

from torch import nn

from timbre_torch import models
from timbre_torch.compat.model_files import RELEASED_RECOGNIZER_OPTIONS, upgrade_header
from timbre_torch.progress import print_status

__all__: list[str] = []

# Options that format version 1 began without, and the values that do as it did.
ADDED_DATA_OPTIONS = {"cut": False, "correct_octaves": False, "libraries": False, "groups": False}
_ADDED_MODEL_OPTIONS: dict[str, dict[str, Any]] = {
    "sourcefilter": {"optimizer": "preconditioned", "batch_size": 1, "playable": False},
    "segmental": {"pitch_tracker": "yin", "method": "two_stage"},
    "partials": {"mend": False},
    "recognizer": {"version": 1, "excerpts": 0, "left_out": None},
}
# By model: options whose default was a number, and is now null.
_FORMER_DEFAULTS = {
    "sourcefilter": {"filter_octaves": 1 / 12, "smoothness": 0.3},
    "recognizer": {"harmonic_weight": 0.3, "source_filter_weight": 0.2, "cepstral_weight": 0.5},
}


def options_to_resume(
    config: dict[str, Any], resumed: dict[str, Any], group: str
) -> dict[str, Any]:
    """The "model" or "data" options of `config`, as the release of the `resumed` run had them."""
    given, stored = config[group], resumed.get(group)
    if not isinstance(stored, dict) or stored.get("name") != given.get("name"):
        return dict(given)
    name = stored.get("name", "")
    added = ADDED_DATA_OPTIONS if group == "data" else _ADDED_MODEL_OPTIONS.get(name, {})
    former = {key: value for key, value in added.items() if key not in stored}
    for key, value in former.items():
        if given.get(key) not in (value, None):
            print_status(f"this run began before {group}.{key} existed, so it goes on with {value}")
    for key, value in _FORMER_DEFAULTS.get(name, {}).items():
        if given.get(key) is None and stored.get(key) == value:
            former[key] = value
    return given | former


def adapt_recognizer_task(task: Any, checkpoint: dict[str, Any]) -> None:
    """A checkpoint whose settings name no version is of version 1, which has other features."""
    if "version" in checkpoint.get("settings", {"version": 2}) or task.hparams["version"] == 1:
        return
    task.hparams["version"] = 1
    task._configure()
    if task._trainer is not None and task.trainer.state.fn == "fit":
        task.data.setup("fit")
        task.setup("fit")


def adapt_segmental_task(task: Any, checkpoint: dict[str, Any]) -> None:
    """A checkpoint from before the methods and the groups keeps its features and its split."""
    settings = checkpoint.get("settings", {"method": task.model.method})
    splits_by_group = checkpoint.get("knows_groups", False)
    if (settings.get("method"), splits_by_group) == (task.model.method, task.splits_by_group):
        return
    task.splits_by_group = splits_by_group
    if "settings" in checkpoint:
        name, arguments = upgrade_header("GestureClassifier", settings)
        task._adopt(getattr(models, name)(**arguments))
    if task._trainer is not None and (stage := task.trainer.state.fn):
        task.data._set_up_again(stage.value)
        task.setup(stage.value)


def adapt_partials_task(task: Any, checkpoint: dict[str, Any]) -> None:
    """A checkpoint from before mending goes on without it."""
    if "mend" not in checkpoint.get("settings", task.model.settings):
        task.model.settings["mend"] = task.hparams["mend"] = False


def restore_recognizer_task(task: Any, state: dict[str, Any]) -> None:
    """The `__setstate__` of a task that may have been pickled with an `InstrumentRecognizer`."""
    nn.Module.__setstate__(task, state)
    if "_training" not in state:
        trained, settings = task.model, task.model.settings
        task.hparams.update({key: settings[key] for key in RELEASED_RECOGNIZER_OPTIONS})
        task._architecture = {key: settings[key] for key in ("members", "width")}
        task._configure()
        task.model = trained


def restore_segmental_task(task: Any, state: dict[str, Any]) -> None:
    """The `__setstate__` of a task that may have been pickled with a `GestureClassifier`."""
    nn.Module.__setstate__(task, state)
    if "splits_by_group" not in state:
        trained, task.splits_by_group = task.model, state["_knows_groups"]
        name, arguments = upgrade_header("GestureClassifier", trained.settings)
        task.model = getattr(models, name)(**arguments)
        task.model.load_state_dict(trained.state_dict(), assign=True)
