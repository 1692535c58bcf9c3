"""Fitting a task to a Lightning checkpoint from an earlier release, before it is loaded."""

from typing import Any

from timbre_torch import models
from timbre_torch.compat.model_files import upgrade_header

__all__: list[str] = []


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
