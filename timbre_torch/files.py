"""Reading and writing files. Writes are atomic: a reader sees the old file or the whole new one."""

import contextlib
import os
import uuid
from pathlib import Path

from timbre_torch.errors import InputError, require

__all__: list[str] = []

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Write `content` (text as UTF-8) to `path`, making its folder if need be."""
    path = Path(path).expanduser()
    if isinstance(content, str):
        content = content.encode(errors="backslashreplace")
    partial = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_partial_files(folder: Path) -> None:
    """Remove what `write_atomically` left in `folder` when its process was killed."""
    for partial in folder.glob(f".{'[0-9a-f]' * 32}.part"):
        partial.unlink(missing_ok=True)


def read_bytes(path: PathLike) -> bytes:
    """The content of a file."""
    try:
        return Path(path).expanduser().read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error


def check_output(path: PathLike, *, overwrite: bool, source: PathLike | None = None) -> None:
    """Refuse, before any work, to replace a file unasked or `source` at all, or to write where
    that cannot be done."""
    path = Path(path).expanduser()
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    require(folder.is_dir(), f"cannot write {path}: {folder} is not a folder")
    require(os.access(folder, os.W_OK), f"cannot write {path}: {folder} is not writable")
    if source is not None and path.exists() and (source := Path(source).expanduser()).exists():
        require(not path.samefile(source), f"{path} is the input file. Name another output")
    require(not path.is_dir(), f"{path} is a folder: name a file to write")
    require(overwrite or not path.exists(), f"{path} exists. Add --overwrite to replace it")
