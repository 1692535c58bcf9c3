"""One real call of each public function, constructor and method, to make again on other inputs.

The contract's cases run while every public name is watched. So a name that they reach, even from
inside another, is tested with no case of its own, and with all of its defaults as arguments.
"""

import copy
import functools
import inspect
from typing import Any, NamedTuple

import pytest
import torch
from torch import Tensor, nn

from timbre_torch import audio, data, features, inference, models, pipelines

# The DataModule's own methods are Lightning's hooks, and take no numbers.
_PACKAGES = {
    package: package.__all__ for package in (audio, features, inference, models, pipelines)
}
_PACKAGES[models] = [name for name in models.__all__ if name not in pipelines.__all__]
_PACKAGES[data] = [name for name in data.__all__ if name != "NoteDataModule"]
_VALUES = [getattr(package, name) for package, names in _PACKAGES.items() for name in names]
RECORDS = tuple(value for value in _VALUES if hasattr(value, "_fields"))


def _places():
    """By name, the package or class and the attribute of all that takes an argument."""
    places = {}
    for package, names in _PACKAGES.items():
        places |= {name: (package, name) for name in names if name.islower()}
    classes = [value for value in _VALUES if isinstance(value, type)]
    for kind in sorted(classes, key=lambda kind: len(kind.__mro__)):
        for name in dir(kind):
            owner = next(base for base in kind.__mro__ if name in vars(base))
            function = getattr(vars(owner)[name], "__func__", vars(owner)[name])
            is_public = name == "__init__" or not name.startswith("_")
            is_public &= owner.__module__.startswith("timbre_torch")
            is_new = (owner, name) not in places.values()  # a base's method is tested once
            if not (is_public and is_new and inspect.isfunction(function)):
                continue
            if kind in RECORDS or len(inspect.signature(function).parameters) > 1:
                places[f"{kind.__name__}.{name}"] = owner, name
    return dict(sorted(places.items()))


PLACES = _places()


class PublicCall(NamedTuple):
    function: Any
    arguments: dict[str, Any]
    is_direct: bool
    """Whether a case made it, and not the package itself."""

    def again(self, change=lambda name, value: value):
        """The result, and then the arguments that it may have changed in place."""
        arguments = {name: changed(change, name, x) for name, x in self.arguments.items()}
        bound = inspect.BoundArguments(inspect.signature(self.function), arguments)
        result = self.function(*bound.args, **bound.kwargs)
        return result, [x for x in arguments.values() if is_ours(x) and type(x) not in RECORDS]

    def tensors(self):
        """The tensors among the arguments, by the names that `again` gives them."""
        found = {}
        for name, value in self.arguments.items():
            changed(found.setdefault, name, value)
        return {name: value for name, value in found.items() if isinstance(value, Tensor)}


def is_ours(value):
    return type(value).__module__.startswith("timbre_torch")


def changed(change, name, value):
    """A copy of `value`, with `change(name, part)` for each tensor and number in it."""
    if type(value) in RECORDS:
        fields = value._asdict().items()
        return value._make(changed(change, f"{name}.{field}", x) for field, x in fields)
    if type(value) in (list, tuple):
        return type(value)(changed(change, f"{name}.{row}", x) for row, x in enumerate(value))
    if type(value) is dict:
        return {key: changed(change, f"{name}.{key}", x) for key, x in value.items()}
    if isinstance(value, Tensor):
        return change(name, value.detach().clone())
    if isinstance(value, int | float):
        return change(name, value)
    has_state = isinstance(value, nn.Module | torch.Generator) or is_ours(value)
    return copy.deepcopy(value) if has_state and not isinstance(value, tuple) else value


def watch(scenarios):
    """Run `scenarios`, and give a `PublicCall` for each name that they reach."""
    calls, running = {}, []

    def watched(name, function):
        @functools.wraps(function)
        def call(*arguments, **options):
            is_direct = not running
            if name not in calls or is_direct > calls[name].is_direct:
                bound = inspect.signature(function).bind(*arguments, **options)
                bound.apply_defaults()
                kept = changed(lambda _, value: value, name, dict(bound.arguments))
                calls[name] = PublicCall(function, kept, is_direct)
            running.append(name)
            try:
                return function(*arguments, **options)
            finally:
                running.pop()

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name, (owner, attribute) in PLACES.items():
            member = inspect.getattr_static(owner, attribute)
            if isinstance(member, staticmethod | classmethod):
                patch.setattr(owner, attribute, type(member)(watched(name, member.__func__)))
            else:
                patch.setattr(owner, attribute, watched(name, member))
        for scenario in scenarios:
            scenario()
    return calls
