"""Finding the files that an SFZ file names, as it would find them on Windows or macOS."""

import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

__all__: list[str] = []


class FileFinder:
    """Finds paths from one folder, in any letter case and with either kind of slash."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._listings: dict[Path, dict[str, str]] = {}

    def as_written(self, text: str) -> Path:
        """The path that `text` spells, whether or not it exists."""
        return Path(os.path.normpath(self.folder / text.replace("\\", "/")))

    def find(self, text: str, suffixes: Sequence[str] = ()) -> Path | None:
        """The regular file that `text` names, or else one of its stem with any of `suffixes`."""
        path = self.as_written(text)
        if _is_file(path):
            return path
        folder = Path(path.anchor)
        for part in path.parent.parts[1:]:
            folder = self._entry(folder, part)
            if not os.path.isdir(folder):  # noqa: PTH112
                return None
        names = [path.name, *(path.stem + suffix for suffix in suffixes)]
        return next(filter(_is_file, (self._entry(folder, name) for name in names)), None)

    def _entry(self, folder: Path, name: str) -> Path:
        if os.path.lexists(folder / name):
            return folder / name
        if folder not in self._listings:
            try:
                entries = sorted(folder.iterdir())
            except OSError:
                entries = []
            self._listings[folder] = {_folded(entry.name): entry.name for entry in entries}
        return folder / self._listings[folder].get(_folded(name), name)


def _is_file(path: Path) -> bool:
    # Unlike Path.is_file, this does not raise for a name that is too long.
    return os.path.isfile(path)  # noqa: PTH113


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
