"""What the readers of collections say on stderr."""

import functools
from collections.abc import Collection, Iterable
from pathlib import Path, PurePath

from timbre_torch.progress import tell

__all__: list[str] = []


@functools.cache
def tell_once(line: str) -> None:
    """Print a line unless it has been printed: a run may read one collection several times."""
    tell(line)


def tell_left_out(root: Path, noises: Collection[PurePath]) -> None:
    """Count the release tails and noises of the collection at `root`, if it has any."""
    if noises:
        example = min(noises).as_posix()
        tell_once(f"{root}: release tails and noises left out: {len(noises)}, such as {example}")


def listed(names: Iterable[str], most: int = 5) -> str:
    """The first few `names` in order, between commas."""
    names = sorted(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
