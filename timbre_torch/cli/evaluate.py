"""`timbre-torch evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from timbre_torch.cli.overrides import launch, launcher
from timbre_torch.cli.schemas import RunOptions, checked
from timbre_torch.errors import InputError, require

if TYPE_CHECKING:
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
    # The run's own seed and fractions give back its own split. Its cache was on its own machine.
    kept = ["test_fraction", "validation_fraction"]
    kept += [] if config["data"].get("root") else ["root", "instruments"]
    options = {key: stored["data"][key] for key in kept if key in stored["data"]}
    options |= {key: value for key, value in config["data"].items() if value is not None}
    data = make_data(options, checked(RunOptions, {"seed": stored.get("seed")}).seed)
    processes.once(lambda: folder.check(config))
    evaluate(Job(config, task, experiment, data, trainer_options(config, folder), folder))
