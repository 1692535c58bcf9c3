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
_MAX_MEMORY_BYTES = 128 << 20


class FeatureCache:
    """One file for each analysis. The first entries to be read, and any that cannot be written,
    are kept in memory, so callers must not change them.
    """

    def __init__(self, folder: PathLike | None = None) -> None:
        cache_home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        self.folder = Path(folder or Path(cache_home, "timbre_torch", "features")).expanduser()
        self._in_memory: dict[str, Features] = {}
        self._memory_bytes, self._warned = 0, False
        self._digests: dict[Path, str] = {}

    def digest(self, path: Path) -> str:
        """A file's `file_digest`, read once in the life of this object."""
        if path not in self._digests:
            self._digests[path] = file_digest(path)
        return self._digests[path]

    @staticmethod
    def key(digest: str, settings: object) -> str:
        """The name of an entry, from the file's digest and the `repr` of the settings.

        Checkpoints identify their notes by these keys, and some seeds derive from them. So a run
        resumes only while the settings keep their `repr`, which includes their classes' names.
        """
        analysis = f"{_ANALYSIS_VERSION} {digest} {settings!r}"
        return hashlib.sha256(analysis.encode()).hexdigest()[:32]

    def get(self, key: str) -> Features | None:
        """The entry, or None if it is missing or damaged."""
        if key in self._in_memory:
            return self._in_memory[key]
        try:
            features, _ = read_tensors(self._path(key), version=_ANALYSIS_VERSION)
        except InputError:
            return None
        if self._memory_bytes < _MAX_MEMORY_BYTES:
            self._in_memory[key] = features
            self._memory_bytes += sum(values.nbytes for values in features.values())
        return features

    def put(self, key: str, features: Features) -> None:
        """Store an entry atomically, so that runs can share a cache."""
        try:
            write_tensors(self._path(key), features, {}, version=_ANALYSIS_VERSION)
        except InputError as error:
            if not self._warned:
                warn(f"{error}. Features stay in memory; data.cache_dir can name another folder")
            self._warned = True
            self._in_memory[key] = {name: x.cpu().clone() for name, x in features.items()}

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


def encode_text(text: str) -> Tensor:
    """`text` in a form that an entry can hold."""
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


def decode_text(values: Tensor) -> str:
    """The inverse of `encode_text`."""
    return bytes(values.tolist()).decode()


def file_digest(path: Path) -> str:
    """A hash of a file's content."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
