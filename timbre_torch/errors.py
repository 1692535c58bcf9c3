"""The error for anything that the user can put right, and the end of a run on a signal."""

import difflib
from collections.abc import Collection, Iterable

__all__ = ["InputError"]


class InputError(ValueError):
    """A bad file, option or argument. The message names it and says what is wrong."""


class Stopped(BaseException):
    """A signal has ended a run. The arguments are a message and the exit code."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is none of `valid`, which offers the nearest ones."""
    names = sorted(valid)
    nearest = difflib.get_close_matches(str(name), names, n=3)
    advice = (
        f"Did you mean {' or '.join(nearest)}?" if nearest else f"Choose from: {', '.join(names)}"
    )
    return InputError(f"unknown {kind} '{name}'. {advice}")


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def require_choice(kind: str, name: object, valid: Collection[str]) -> None:
    """Raise `unknown_name` unless `name` is one of `valid`."""
    if name not in valid:
        raise unknown_name(kind, name, valid)
