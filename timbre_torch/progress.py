"""Progress bars and warnings. Both go to stderr, which leaves stdout to results."""

import sys

from tqdm import tqdm

__all__: list[str] = []


def progress_bar(label: str, total: int, unit: str, *, done: int = 0) -> tqdm:
    """A bar that updates rarely when stderr is a log file."""
    interval = 0.1 if sys.stderr.isatty() else 10
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        initial=done,
        mininterval=interval,
        disable=done >= total,
    )


def print_status(message: str) -> None:
    """Print a line without breaking a bar."""
    tqdm.write(message, file=sys.stderr)


def warn(heading: str, lines: list[str] | None = None, *, most: int = 10) -> None:
    """Print a warning, and the first `most` of `lines` under it."""
    lines = lines or []
    rest = [f"and {len(lines) - most} more"] if len(lines) > most else []
    print_status("\n  ".join([f"warning: {heading}", *lines[:most], *rest]))
