"""From a configuration's plain values to the objects of a run."""

import dataclasses
import pkgutil
from typing import Any

import yaml
from hydra.errors import InstantiationException
from hydra.utils import get_class, instantiate
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.loggers import Logger

from timbre_torch.cli import schemas
from timbre_torch.cli.overrides import CONFIG_DIR
from timbre_torch.cli.schemas import READING_OPTIONS, DataOptions, validate_options
from timbre_torch.data.datamodule import NoteDataModule
from timbre_torch.errors import InputError, require, require_choice
from timbre_torch.models.settings import SizeGuard
from timbre_torch.runs.folder import RunFolder
from timbre_torch.runs.run import Experiment

__all__: list[str] = []

Options = dict[str, Any]


def make_task(options: Options) -> tuple[LightningModule, Experiment]:
    """The task and the experiment that share the `model` options between them."""
    options, ours = dict(options), _our_models()
    name = options.pop("name", None)
    kind = Experiment
    if "_experiment_" in options:
        kind = _experiment_class(options.pop("_experiment_"))
    own = [field.name for field in dataclasses.fields(kind) if field.name in options]
    experiment: Any = validate_options(kind, {key: options.pop(key) for key in own}, "model.")
    names = [key for key, model in ours.items() if model["_target_"] == options.get("_target_")]
    if not names:
        return _build(options, "model", LightningModule), experiment
    require_choice("model.name", name, names)  # by which `stored_task` finds the class again
    task: Any = get_class(options.pop("_target_"))
    schema = schemas.schema_of(*filter(None, (task.architecture, task)))
    values = vars(validate_options(schema, options, "model."))
    with SizeGuard():
        return task(**{key: values[key] for key in options}), experiment


def stored_task(stored: Options) -> tuple[LightningModule, Experiment]:
    """`make_task` of a stored run's options. Our own YAML file names the classes, never the run."""
    require_choice("model", str(stored.get("name")), models := _our_models())
    ours = models[stored["name"]]
    if stored.get("_target_", ours["_target_"]) != ours["_target_"]:
        stored = {key: value for key, value in stored.items() if key in ours}  # a subclass's go
    return make_task(ours | {k: v for k, v in stored.items() if not str(k).startswith("_")})


def make_data(options: Options, seed: int) -> NoteDataModule:
    """The DataModule of the `data` options. Only a `_target_` among them allows any other keys."""
    if "_target_" not in options:
        return NoteDataModule(**vars(validate_options(DataOptions, options, "data.")), seed=seed)
    # A subclass may be older than these options, so they do not go through its arguments.
    reading = {key: value for key, value in options.items() if key in READING_OPTIONS}
    validate_options(DataOptions, reading, "data.")
    others = {key: value for key, value in options.items() if key not in reading}
    data = _build(others | {"seed": seed}, "data", NoteDataModule)
    data.given = data.given._replace(**{key: False for key, on in reading.items() if not on})
    return data


def trainer_options(config: Options, folder: RunFolder) -> Options:
    """The arguments of Lightning's Trainer, with the loggers and callbacks of all groups."""
    options = dict(config["trainer"])
    logger = options.pop("logger", False)
    loggers = []
    for node in _nodes(config.get("logger")) + _nodes(None if logger is True else logger):
        if isinstance(node, dict) and node.get("save_dir", "") is None:
            node = node | {"save_dir": str(folder.logs)}
        loggers.append(_build(node, "logger", Logger))
    nodes = _nodes(config.get("callbacks")) + _nodes(options.pop("callbacks", None))
    callbacks = [_build(node, "callbacks", Callback) for node in nodes]
    options = _instantiate(options, "trainer")
    return options | {"logger": loggers or logger is True, "callbacks": callbacks}


def _experiment_class(name: Any) -> type[Experiment]:
    fault = f"model._experiment_ must name a subclass of Experiment, not {name!r}"
    try:
        kind = pkgutil.resolve_name(str(name))  # Hydra's `get_class` would log the error too
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{fault}: {error}") from error
    require(isinstance(kind, type) and issubclass(kind, Experiment), fault)
    return kind


def _our_models() -> dict[str, Options]:
    return {p.stem: yaml.safe_load(p.read_bytes()) for p in (CONFIG_DIR / "model").glob("*.yaml")}


def _nodes(group: Any) -> list[Any]:
    """A group is one object, or several by name or in a list. Null leaves one out."""
    if isinstance(group, dict) and "_target_" in group:
        return [group]
    if isinstance(group, dict | list):
        nodes = group.values() if isinstance(group, dict) else group
        return [node for node in nodes if node is not None]
    return [group] if group else []


def _build(node: Any, group: str, kind: type) -> Any:
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(f"{group} needs a _target_, not {node!r}")
    made = _instantiate(node, group)
    require(isinstance(made, kind), f"{group}: {node['_target_']} is no {kind.__name__}")
    return made


def _instantiate(node: Options, group: str) -> Any:
    try:
        return instantiate(schemas.escape_interpolations(node), _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise InputError(f"{group} cannot be built: {' '.join(str(cause).split())}") from error
