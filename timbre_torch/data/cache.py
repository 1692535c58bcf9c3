"""Features on disk, keyed by a file's content and the settings of its analysis."""

import atexit
import hashlib
import os
import shutil
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from timbre_torch.errors import InputError
from timbre_torch.files import PathLike
from timbre_torch.models.storage import read_tensors, write_tensors
from timbre_torch.progress import warn

__all__: list[str] = []

Features = dict[str, Tensor]

# Raise this with any change to the numbers that reading, trimming or a feature gives.
_ANALYSIS_VERSION = 1
_KEPT_BYTES = 128 << 20


class FeatureCache:
    """One file for each analysis. The first entries to be read, and any that cannot be written,
    are kept in memory, so callers must not change them.
    """

    def __init__(self, folder: PathLike | None = None) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        self.folder = Path(folder or Path(home, "timbre_torch", "features")).expanduser()
        self._kept: dict[str, Features] = {}
        self._kept_bytes, self._warned = 0, False
        self._digests: dict[Path, str] = {}

    def digest(self, path: Path) -> str:
        """A file's `file_digest`, read once in the life of this object."""
        if path not in self._digests:
            self._digests[path] = file_digest(path)
        return self._digests[path]

    @staticmethod
    def key(digest: str, settings: object) -> str:
        """The name of an entry, from the file's digest and the `repr` of the settings."""
        analysis = f"{_ANALYSIS_VERSION} {digest} {settings!r}"
        return hashlib.sha256(analysis.encode()).hexdigest()[:32]

    def get(self, key: str) -> Features | None:
        """The entry, or None if it is missing or damaged."""
        if key in self._kept:
            return self._kept[key]
        try:
            features, _ = read_tensors(self._path(key), version=_ANALYSIS_VERSION)
        except InputError:
            return None
        if self._kept_bytes < _KEPT_BYTES:
            self._kept[key] = features
            self._kept_bytes += sum(values.nbytes for values in features.values())
        return features

    def put(self, key: str, features: Features) -> None:
        """Store an entry atomically, so that runs can share a cache."""
        try:
            write_tensors(self._path(key), features, {}, version=_ANALYSIS_VERSION)
        except InputError as error:
            if not self._warned:
                warn(f"{error}. Features stay in memory; data.cache_dir can name another folder")
            self._warned = True
            self._kept[key] = {name: value.cpu().clone() for name, value in features.items()}

    def writable_folder(self) -> Path:
        """The cache's folder or, if that cannot be written, one that lasts for this process."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError:
            atexit.register(shutil.rmtree, scratch := tempfile.mkdtemp(), ignore_errors=True)
            return Path(scratch)
        return self.folder

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key}.safetensors"


def as_tensor(text: str) -> Tensor:
    """`text` in a form that an entry can hold."""
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


def as_text(values: Tensor) -> str:
    """The inverse of `as_tensor`."""
    return bytes(values.tolist()).decode()


def file_digest(path: Path) -> str:
    """A hash of a file's content."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
