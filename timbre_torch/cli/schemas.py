"""Checking options against OmegaConf's structured configs."""

import dataclasses
import inspect
import json
import re
import reprlib
import types
import typing
from typing import Any, Literal, TypeVar

from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from timbre_torch.errors import InputError, require, require_choice

__all__: list[str] = []

Schema = TypeVar("Schema")

# The `data` options that decide which notes a collection has, and how they are grouped.
READING_OPTIONS = ("cut", "note_tables", "correct_octaves", "libraries", "groups")
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclasses.dataclass
class RunOptions:
    """The options that stand outside every group."""

    seed: int = 0
    run: str | None = None
    output_dir: str | None = None
    overwrite: bool = False
    optimized_metric: str = "validation/loss"


@dataclasses.dataclass
class DataOptions:
    """The `data` options."""

    root: Any = None  # a path or a list of them, which a structured config cannot say
    instruments: list[str] | None = None
    test_fraction: float = 0.25
    validation_fraction: float = 0.15
    cut: bool = True
    note_tables: bool = True
    correct_octaves: bool = True
    libraries: bool = True
    groups: bool = True
    cache_dir: str | None = None
    split: str = "test"


def schema_of(*classes: Any) -> type:
    """A structured config of the keyword-only arguments of `classes`, but for a seed."""
    fields = {}
    for kind in classes:
        hints = typing.get_type_hints(kind.__init__)
        for name, argument in inspect.signature(kind.__init__).parameters.items():
            if argument.kind is argument.KEYWORD_ONLY and name not in ("seed", "classes"):
                # The classes check their own choices, and say which is nearest.
                hint = str if typing.get_origin(hints[name]) is Literal else hints[name]
                fields[name] = name, hint, dataclasses.field(default=argument.default)
    return dataclasses.make_dataclass("Options", fields.values())


def validate_options(schema: type[Schema], options: dict[str, Any], prefix: str = "") -> Schema:
    """The `options` as an instance of `schema`. `prefix` is their group, for messages."""
    config, hints = OmegaConf.structured(schema), typing.get_type_hints(schema)
    for key, value in options.items():
        require_choice("option", f"{prefix}{key}", [prefix + name for name in hints])
        kind = hints[key]
        if isinstance(kind, types.UnionType):  # something or None
            kind = typing.get_args(kind)[0]
        is_group = dataclasses.is_dataclass(kind)
        if is_group and isinstance(value, dict):
            converted = validate_options(kind, value, f"{prefix}{key}.")
        else:
            converted = escape_interpolations(value)
        wanted = "a mapping" if is_group else _KINDS.get(kind, f"a {kind}")
        fault = f"{prefix}{key} must be {wanted}, not {reprlib.repr(value)}"
        is_switch = kind is bool and value is not None
        require(not is_switch or isinstance(value, bool), fault)  # OmegaConf takes 2 for true
        try:
            config[key] = converted  # a merge would neither check nor convert a list's items
            json.dumps(OmegaConf.to_container(config), allow_nan=False)  # refuses NaN and infinity
        except (OmegaConfBaseException, TypeError, ValueError) as error:
            raise InputError(fault) from error
    try:
        return typing.cast(Schema, OmegaConf.to_object(config))
    except MissingMandatoryValue as error:
        raise InputError(f"{prefix}{error.full_key} needs a value") from error


def escape_interpolations(value: Any) -> Any:
    """`value`, escaped so that OmegaConf finds no interpolation in a path or in a stored run."""
    if isinstance(value, dict):
        return {key: escape_interpolations(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escape_interpolations(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
