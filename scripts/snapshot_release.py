"""Write the public surface of the timbre_torch that is on the path, for tests/compat/.

    git worktree add ../release COMMIT
    PYTHONPATH=../release python scripts/snapshot_release.py tests/compat/releases/COMMIT.json

The file has one line for each package, signature, command-line argument and configuration.
"""

import argparse
import contextlib
import importlib
import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from omegaconf import OmegaConf

import timbre_torch
from timbre_torch.cli.main import main as run_command

Section = dict[str, Any]

PACKAGES = ("audio", "data", "features", "inference", "models", "pipelines", "tasks")
HYDRA_COMMANDS = ("train", "evaluate")
STORAGE_HOOKS = ("format_version", "former_settings")  # which only saving and loading read


def public_packages() -> dict[str, Any]:
    """The top package and those that it exports, by their full names."""
    exported = [f"timbre_torch.{name}" for name in PACKAGES if name in timbre_torch.__all__]
    return {name: importlib.import_module(name) for name in ["timbre_torch", *exported]}


def parameters(function: Any) -> list[str]:
    """A signature as it is written, without annotations: ["x", "*", "seed=0"]."""
    words: list[str] = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        text = str(parameter.replace(annotation=parameter.empty))
        if parameter.kind is parameter.POSITIONAL_ONLY:
            words = [*words[:-1], text, "/"]  # the mark follows the last of them
        else:
            words.append(text)
    return [re.sub(r" at 0x\w+", "", word) for word in words]


def method_parameters(cls: type, name: str) -> list[str]:
    """The `parameters` of a method, without `self`."""
    words = parameters(getattr(cls, name))
    return words[1:] if inspect.isfunction(inspect.getattr_static(cls, name)) else words


def members(cls: type) -> tuple[list[str], list[str]]:
    """The public methods and attributes that our own code gives to a class.

    An instance's attributes count if they are fields, or are listed under "Attributes".
    """
    methods: set[str] = set()
    attributes = {name for name in getattr(cls, "__dataclass_fields__", []) if name[0] != "_"}
    for base in cls.__mro__:
        if not base.__module__.startswith("timbre_torch"):
            continue
        for name in vars(base):
            is_method = inspect.isroutine(getattr(base, name, None))
            if name in ("__call__", "__getitem__", "__iter__", "__len__") or name[0] != "_":
                is_cached = hasattr(vars(base)[name], "attrname")  # functools.cached_property
                (methods if is_method and not is_cached else attributes).add(name)
        listed = re.search(r"^Attributes:\n((?: .*\n?)+)", inspect.getdoc(base) or "", re.M)
        for names in re.findall(r"^    (\w[\w, ]*):", listed[1] if listed else "", re.M):
            attributes.update(names.split(", "))
    return sorted(methods), sorted(attributes - {*getattr(cls, "_fields", []), *STORAGE_HOOKS})


def python_surface() -> dict[str, Section]:
    """Each package's exports, and the signatures, fields and attributes of those."""
    found: dict[str, Section] = {"exports": {}, "signatures": {}, "fields": {}, "attributes": {}}
    for package_name, package in public_packages().items():
        found["exports"][package_name] = sorted(package.__all__)
        for name in sorted(package.__all__):
            value = getattr(package, name)  # some are imported only when asked for
            path = f"{package_name}.{name}".removeprefix("timbre_torch.")
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            if not callable(value) or is_error:
                continue
            found["signatures"][path] = parameters(value)
            # A task's hooks are Lightning's. Only its arguments are ours to keep.
            if not inspect.isclass(value) or name.endswith("Task"):
                continue
            methods, attributes = members(value)
            for method in methods:
                found["signatures"][f"{path}.{method}"] = method_parameters(value, method)
            if attributes:
                found["attributes"][path] = attributes
            if issubclass(value, tuple):
                found["fields"][path] = list(inspect.signature(value).parameters)
    return found


class _ParserFound(BaseException):
    """Ends a command as soon as it has built its parser."""


def parser_of(command: str | None) -> argparse.ArgumentParser:
    """The parser of a command, or of `timbre-torch` itself. The command is not run."""
    parse = argparse.ArgumentParser.parse_args
    found = []

    def intercept(parser: argparse.ArgumentParser, *arguments: Any) -> Any:
        if command and parser.prog == "timbre-torch":
            return parse(parser, *arguments)
        found.append(parser)
        raise _ParserFound

    patch = mock.patch.multiple(
        argparse.ArgumentParser, parse_args=intercept, parse_intermixed_args=intercept
    )
    with patch, contextlib.suppress(_ParserFound):
        run_command([command] if command else [])
    return found[0]


def command_arguments(parser: argparse.ArgumentParser) -> Iterator[tuple[str, Section]]:
    """Each flag by its spelling and each positional by its number, with what it accepts."""
    positionals = 0
    for action in parser._actions:
        if isinstance(action, argparse._HelpAction):
            continue
        rivals = [
            other.option_strings[-1]
            for group in parser._mutually_exclusive_groups
            if action in group._group_actions
            for other in group._group_actions
            if other is not action and other.option_strings
        ]
        facts = {
            "nargs": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "choices": action.choices and list(action.choices),
            "default": None if action.default is None else str(action.default),
            "required": action.required or None,
            "excludes": sorted(rivals) or None,
        }
        positionals += not action.option_strings
        for spelling in action.option_strings or [f"#{positionals}"]:
            yield spelling, {key: value for key, value in facts.items() if value is not None}


def command_surface() -> dict[str, Section]:
    """The commands, and the arguments of all but those that Hydra parses."""
    top = parser_of(None)
    names = re.findall(r"^  (\S+)", top.epilog or "", re.M)
    arguments = {f"timbre-torch {key}": facts for key, facts in command_arguments(top)}
    for name in sorted(set(names) - set(HYDRA_COMMANDS)):
        arguments |= {f"{name} {key}": facts for key, facts in command_arguments(parser_of(name))}
    return {"commands": {"timbre-torch": sorted(names)}, "arguments": arguments}


def config_folder() -> Path:
    """conf/, which is inside the package in a wheel and beside it in a checkout."""
    package = Path(timbre_torch.__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def compose(command_line: str) -> Section:
    """The options of a command line such as "train model=hmm", by their dotted keys."""

    def flatten(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in node.items():
            if isinstance(value, dict):
                yield from flatten(value, f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", value

    command, *overrides = command_line.split()
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        return dict(flatten(OmegaConf.to_container(hydra.compose(command, overrides)), ""))


def config_surface() -> dict[str, Section]:
    """Each command's own options, and those that each file of each group sets or changes."""
    configs = {}
    for command in HYDRA_COMMANDS:
        configs[command] = defaults = compose(command)
        groups = (config_folder() / f"{command}.yaml").read_text(encoding="utf-8")
        for path in sorted(config_folder().glob("*/*.yaml")):
            group = path.parent.name
            if f"- {group}:" not in groups:
                continue
            line = f"{command} {group}={path.stem}"
            configs[line] = {
                key: value
                for key, value in compose(line).items()
                if key.startswith(f"{group}.") or (key, value) not in defaults.items()
            }
    return {"configs": configs}


def surface() -> dict[str, Section]:
    """All that a release promises to keep, by section."""
    return python_surface() | command_surface() | config_surface()


def to_json(snapshot: dict[str, Section]) -> str:
    """JSON with a line for each entry of each section, so that a diff is easy to read."""
    sections = []
    for title, section in snapshot.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items()]
        sections.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(sections) + "\n}\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="a .json file")
    output = parser.parse_args().output
    output.write_text(to_json(surface()), encoding="utf-8")
    print(f"wrote the surface of {Path(timbre_torch.__file__).parent} to {output}")


if __name__ == "__main__":
    main()
