"""The error for anything that the user can put right, and the end of a run on a signal."""

import contextlib
import difflib
import math
from collections.abc import Collection, Iterable, Iterator

__all__ = ["InputError"]


class InputError(ValueError):
    """A bad file, option or argument. The message names it and says what is wrong.

    >>> from timbre_torch import pretrained
    >>> try:
    ...     pretrained("instrument")
    ... except InputError as error:
    ...     "instruments" in str(error)
    True
    """


class Stopped(BaseException):
    """A signal has ended a run. The arguments are a message and the exit code."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is none of `valid`, which offers the nearest ones."""
    names = sorted(valid)
    if nearest := difflib.get_close_matches(str(name), names, n=3):
        return InputError(f"unknown {kind} '{name}'. Did you mean {' or '.join(nearest)}?")
    return InputError(f"unknown {kind} '{name}'. Choose from: {', '.join(names)}")


@contextlib.contextmanager
def error_prefix(prefix: str) -> Iterator[None]:
    """Put `prefix`, such as a file's name, before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}: {error}") from error


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def require_positive(**values: float | None) -> None:
    """Raise `InputError` for the first of the named `values` that is given and not over 0."""
    for name, value in values.items():
        require(value is None or value > 0, f"{name} must be positive, not {value}")


def require_non_negative(**options: float | None) -> None:
    """Refuse any of the `options` that is negative or not finite. None passes."""
    for name, value in options.items():
        fits = value is None or 0 <= value < math.inf
        require(fits, f"{name} must be finite and not negative, not {value}")


def require_choice(kind: str, name: object, valid: Collection[str]) -> None:
    """Raise `unknown_name` unless `name` is one of `valid`."""
    if name not in valid:
        raise unknown_name(kind, name, valid)
