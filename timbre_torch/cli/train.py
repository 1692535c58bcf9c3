"""`timbre-torch train`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from timbre_torch.cli.overrides import launch, launcher
from timbre_torch.cli.schemas import RunOptions
from timbre_torch.errors import require, require_choice

if TYPE_CHECKING:
    from timbre_torch.runs.folder import RunFolder

__all__: list[str] = []


def run(arguments: list[str]) -> None:
    """Train with Hydra's overrides."""
    launch("train", arguments, _train)


def _train(config: dict[str, Any]) -> float:
    """Returns the `optimized_metric`, for a sweeper. It is NaN if there are no validation notes."""
    require("split" not in config["data"], "data.split is an option of evaluate, not of train")
    metrics = launcher().launch(_work, config, Path("runs", str(config["model"].get("name", ""))))
    if (name := config["optimized_metric"]) != RunOptions.optimized_metric:
        require_choice("optimized_metric", name, metrics)
    return metrics.get(name, math.nan)


def _work(config: dict[str, Any], folder: "RunFolder") -> None:
    from timbre_torch import processes
    from timbre_torch.cli.building import make_data, make_task, trainer_options
    from timbre_torch.compat.runs import options_to_resume
    from timbre_torch.runs.run import Job, train

    resumed = folder.read_config() if folder.resumes(config) else {}
    options = options_to_resume(config, resumed, "model")
    task, experiment = make_task(options)
    data = make_data(options_to_resume(config, resumed, "data"), config["seed"])
    # The stored config has its null options and relative paths resolved.
    options.pop("_experiment_", None)
    options |= {key: task.hparams.get(key) for key, value in options.items() if value is None}
    config = config | {"model": options, "data": config["data"] | {"root": data.given.root}}
    processes.run_once(lambda: folder.check(config))
    train(Job(config, task, experiment, data, trainer_options(config, folder), folder))
