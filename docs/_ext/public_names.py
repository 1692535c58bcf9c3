"""What the reference shows. `tests/test_docstrings.py` holds the same names to a standard."""

import ast
import inspect
from functools import cache
from itertools import pairwise
from typing import Any

import timbre_torch
from timbre_torch.compat.moved import MOVED_NAMES
from timbre_torch.tasks.task import Task

PACKAGES = [
    timbre_torch,
    *filter(inspect.ismodule, (getattr(timbre_torch, name) for name in timbre_torch.__all__)),
]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if name not in MOVED_NAMES.get(package.__name__.removeprefix("timbre_torch."), ())
    and not inspect.ismodule(getattr(package, name))
}


def is_named_tuple(value: Any) -> bool:
    return inspect.isclass(value) and issubclass(value, tuple)


@cache
def members(cls: type) -> dict[str, str]:
    """The kind of each public member that `cls` has from our own code, in the source's order.

    A task has none: its methods are hooks for the Trainer and for our runs. Any other method
    without a docstring overrides one of torch's or Lightning's.
    """
    if issubclass(cls, Task):
        return {}
    kinds = dict.fromkeys(described_fields(cls), "attribute")
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("timbre_torch."):
            continue
        for name in vars(base):
            member = getattr(cls, name, None)
            if name.startswith("_") or not member.__doc__:
                continue
            if isinstance(member, property):
                kinds[name] = "property"
            elif inspect.isroutine(member) and not hasattr(member, "__set__"):
                kinds[name] = "method"
    return dict(sorted(kinds.items(), key=lambda item: (item[1] == "method", item[0] != "forward")))


def described_fields(cls: type) -> list[str]:
    """The fields of a named tuple that are followed by a docstring."""
    if not is_named_tuple(cls):
        return []
    body = ast.parse(inspect.getsource(cls)).body[0].body
    return [
        field.target.id
        for field, after in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    ]


def listing() -> dict[str, dict[str, list[str]]]:
    """For each package, its names under their headings."""
    headings = "Functions", "Classes", "Named tuples"
    tables = {package.__name__: {heading: [] for heading in headings} for package in PACKAGES}
    for path, value in PUBLIC.items():
        package, _, name = path.rpartition(".")
        if is_named_tuple(value):
            tables[package]["Named tuples"].append(name)
        else:
            tables[package]["Classes" if inspect.isclass(value) else "Functions"].append(name)
    return tables


def shown_members() -> dict[str, list[tuple[str, str]]]:
    """For each class, the kind and name of each member on its page."""
    return {
        path: [(kind, name) for name, kind in members(value).items()]
        for path, value in PUBLIC.items()
        if inspect.isclass(value)
    }


def case_proof_filenames() -> dict[str, str]:
    """Other names for pages such as `Harmonics`, which macOS would take for `harmonics`."""
    return {
        path: f"{path}-class" for path in PUBLIC if path != path.lower() and path.lower() in PUBLIC
    }
