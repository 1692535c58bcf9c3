"""`timbre-torch evaluate`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from timbre_torch.cli.overrides import launch, launcher
from timbre_torch.cli.schemas import READING_OPTIONS, RunOptions, validate_options
from timbre_torch.errors import InputError, require

if TYPE_CHECKING:
    from timbre_torch.data.stored_splits import StoredNote
    from timbre_torch.runs.folder import RunFolder

__all__: list[str] = []


def run(arguments: list[str]) -> None:
    """Evaluate with Hydra's overrides."""
    launch("evaluate", arguments, _evaluate)


def _evaluate(config: dict[str, Any]) -> None:
    require(config["run"], "say which run to score: run=FOLDER")
    run, output = (Path(config[key] or "").expanduser() for key in ("run", "output_dir"))
    require(run.is_dir(), f"there is no run at {run}")
    if config["output_dir"] and output.resolve() == run.resolve():
        raise InputError("output_dir is the run itself. Choose another folder")
    launcher().launch(_work, config, run / "evaluations")


def _work(config: dict[str, Any], folder: "RunFolder") -> None:
    from timbre_torch import processes
    from timbre_torch.cli.building import make_data, stored_task, trainer_options
    from timbre_torch.models.storage import load
    from timbre_torch.runs.folder import RunFolder
    from timbre_torch.runs.run import Job, evaluate

    run = RunFolder(config["run"])
    model, stored = load(run.path), run.read_config()
    if not all(isinstance(stored.get(group), dict) for group in ("model", "data")):
        raise InputError(f"{run.config} is damaged: it lacks its model or data options")
    task, experiment = stored_task(stored["model"])
    task.model = model
    options = data_options(stored["data"], config["data"])
    data = make_data(options, validate_options(RunOptions, {"seed": stored.get("seed")}).seed)
    data.stored_notes = _recorded_notes(run, stored["data"], config["data"])
    processes.run_once(lambda: folder.check(config))
    evaluate(Job(config, task, experiment, data, trainer_options(config, folder), folder))


def data_options(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The run's `stored` data options that give back its own notes and split, under the `given`."""
    from timbre_torch.compat.runs import ADDED_DATA_OPTIONS

    root = given.get("root")
    kept = ["test_fraction", "validation_fraction", *READING_OPTIONS]  # its cache may be elsewhere
    kept += [] if root else ["root", "instruments"]
    options = {key: stored[key] for key in kept if key in stored}
    if _is_own_root(stored, given):
        options = ADDED_DATA_OPTIONS | options  # an older run reads its own notes as it did then
    return options | {key: value for key, value in given.items() if value is not None}


def _recorded_notes(
    run: "RunFolder", stored: dict[str, Any], given: dict[str, Any]
) -> list["StoredNote"]:
    """The run's cuts and splits, if it is scored on its own notes and reads them as it did."""
    from timbre_torch.progress import warn
    from timbre_torch.runs.notes_csv import read_notes_csv

    if not _is_own_root(stored, given):
        return []
    own = data_options(stored, {})
    changed = [key for key in READING_OPTIONS if given.get(key) not in (None, own.get(key, True))]
    if not changed and run.notes.is_file():
        return read_notes_csv(run.notes)
    cause = f"data.{changed[0]} is not the run's" if changed else f"{run.notes} is missing"
    warn(f"{cause}, so the notes are split anew, and held-out ones may have been trained on")
    return []


def _is_own_root(stored: dict[str, Any], given: dict[str, Any]) -> bool:
    return not given.get("root") or _real_paths(given["root"]) == _real_paths(stored.get("root"))


def _real_paths(root: Any) -> list[str]:
    roots = root if isinstance(root, list) else [root]
    return [os.path.realpath(Path(str(each)).expanduser()) for each in roots]
