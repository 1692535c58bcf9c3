"""Composing a configuration from the command line with Hydra."""

import contextlib
import gc
import importlib
import logging
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from timbre_torch.cli.schemas import RunOptions, validate_options
from timbre_torch.errors import InputError, require, unknown_name
from timbre_torch.text import escape_unprintable

__all__: list[str] = []

# In a wheel the folder is inside the package; in a checkout it is beside it.
_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_FOLDER_OPTIONS = ("run", "output_dir", "data.root", "data.cache_dir")
_PATH_OPTIONS = (*_FOLDER_OPTIONS, "model.percussion_file", "model.speech_file")
_LIST_OPTIONS = ("data.instruments", "model.unseen_roots")
# It raises Python's own errors, and not Hydra's, for a choice that is no name.
_CHOOSING_MODULE = "hydra._internal.defaults_list"
_NEEDED_GROUPS = {"train": ("data", "model", "trainer"), "evaluate": ("data", "trainer")}
_NEEDED_OPTIONS = {
    "train": ("seed", "output_dir", "overwrite", "optimized_metric"),
    "evaluate": ("run", "output_dir", "overwrite"),
}


def launch(name: str, arguments: list[str], job: Callable[[dict[str, Any]], Any]) -> None:
    """Call `job` with the configuration `name` and its overrides: once, or for each of a sweep."""
    flags = [argument for argument in arguments if argument in ("-m", "--multirun")]
    # The flag goes first, for Hydra's parser refuses it between two options.
    arguments = flags + [_quote(each, bool(flags)) for each in arguments if each not in flags]
    faults: list[Exception] = []

    @hydra.main(str(CONFIG_DIR), name, version_base="1.3")
    def main(config: DictConfig) -> Any:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            return _one_of_a_sweep(job, _resolve_config(config, name), HydraConfig.get().job.num)
        try:
            return job(_resolve_config(config, name))
        except (InputError, OSError) as error:
            return faults.append(error)  # raised later, for Hydra would add a line of its own

    with _hydra_command_line([name, *arguments]):
        try:
            main()
        except (HydraException, OmegaConfBaseException) as error:
            raise _explain(error, name, arguments) from error
        except (TypeError, ValueError) as error:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__") != _CHOOSING_MODULE:
                raise
            raise _explain_choice(error, arguments) from error
    if faults:
        raise faults[0]


def launcher() -> Any:
    """`runs.launcher`, imported late so that --help and a mistyped option do not wait for it."""
    name = "timbre_torch.runs.launcher"
    if name not in sys.modules:
        # Torch and Lightning make a million lasting objects, which are not worth scanning.
        gc.disable()
        importlib.import_module(name)
        gc.freeze()
        gc.enable()
    return sys.modules[name]


def _one_of_a_sweep(job: Callable[[dict[str, Any]], Any], config: Any, number: int) -> Any:
    """It may run in a launcher's worker, from which only its result or its error comes back."""
    escape_unprintable()
    if config["output_dir"] is not None:
        config["output_dir"] = str(Path(config["output_dir"], str(number)))
    try:
        return job(config)
    except (InputError, OSError) as error:
        # Hydra lets the other runs finish, and then hands on only the first error.
        print(f"run {number} failed: {error}", file=sys.stderr)
        raise


def _resolve_config(config: DictConfig, name: str) -> dict[str, Any]:
    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    for key in _NEEDED_GROUPS[name] + _NEEDED_OPTIONS[name]:
        require(key in plain, f"{key} cannot be removed: {name} needs it")
    for key in _NEEDED_GROUPS[name]:
        is_group = isinstance(plain[key], dict)
        require(is_group, f"{key} is a group of options, and cannot be {plain[key]!r}")
    own = {key: value for key, value in plain.items() if hasattr(RunOptions, key)}
    values = vars(validate_options(RunOptions, own))
    return plain | {key: values[key] for key in own}


@contextlib.contextmanager
def _hydra_command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra takes its arguments from the process, and hands on errors only under a variable."""
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, sys, "argv", sys.argv)
        sys.argv = arguments
        if os.environ.get("HYDRA_FULL_ERROR") != "1":
            stack.callback(os.environ.pop, "HYDRA_FULL_ERROR")
            os.environ["HYDRA_FULL_ERROR"] = "1"
        plugins = logging.getLogger("hydra_plugins")  # a sweeper logs its best run there
        plugins.setLevel(logging.INFO)
        plugins.addHandler(to_stderr := logging.StreamHandler())
        stack.callback(plugins.removeHandler, to_stderr)
        yield


def _quote(argument: str, sweep: bool) -> str:
    """Let a path or an instrument hold the characters that Hydra's grammar reserves."""

    def quote(text: str) -> str:
        return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()

    key, _, value = argument.partition("=")
    if value == "null" or re.fullmatch(r"""(['"]).*\1""", value) or (sweep and "," in value):
        return argument
    is_roots = key == "data.root" and re.fullmatch(r"\[.*\]", value) and not Path(value).exists()
    listed = is_roots or key in _LIST_OPTIONS
    if key in _PATH_OPTIONS and not listed and not re.search(r"\$\{.*\}", value):
        return f"{key}={quote(value)}"
    if listed and not re.search(r"""(^|[\[,])\s*['"]""", value):
        names = value.removeprefix("[").removesuffix("]").split(",")
        return f"{key}=[{','.join(quote(name.strip()) for name in names if name.strip())}]"
    return argument


def _explain(error: Exception, name: str, arguments: list[str]) -> InputError:
    message = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return unknown_name(group, choice, error.options)
    if match := re.match(r"Could not override '(.+?)'", message):
        groups = [path.name for path in CONFIG_DIR.iterdir() if path.is_dir()]
        others = tuple(f"{group}=" for group in groups if group != match[1])
        choices = [argument for argument in arguments if argument.startswith(others)]
        with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            config = OmegaConf.to_container(hydra.compose(name, choices))
        return unknown_name("option", match[1], {*_keys(config), *groups} - {match[1]})
    for argument in arguments:
        if "=" not in argument and argument in message and not argument.startswith("-"):
            return InputError(f"'{argument}' is not an option: write name=value")
    return InputError(" ".join(line for line in message.splitlines()[:2] if "http" not in line))


def _explain_choice(error: Exception, arguments: list[str]) -> InputError:
    """The error for a group whose choice Hydra did not read as a name, as in `logger=3`."""
    for argument in arguments:
        group, _, choice = argument.lstrip("+~").partition("=")
        names = [path.stem for path in CONFIG_DIR.glob("*/*.yaml") if path.parent.name == group]
        if names and choice and choice not in names:
            return unknown_name(group, choice, names)
    return InputError(str(error))


def _keys(config: Any, prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        elif not key.startswith("_"):
            yield f"{prefix}{key}"
