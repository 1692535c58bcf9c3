"""The folder that a run writes to, and the rules that keep it from destroying another."""

import contextlib
import itertools
import json
import math
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import yaml

from timbre_torch.errors import InputError, require
from timbre_torch.files import PathLike, remove_partial_files, write_atomically
from timbre_torch.models.storage import MODEL_FILE, check_version

__all__: list[str] = []

FORMAT_VERSION = 1
_NEEDED_MB = 20
_LOCK = ".timbre_torch.lock"
# What may differ between a run and its resumption.
_MAY_DIFFER = ("output_dir", "overwrite", "logger", "callbacks", "optimized_metric")


class RunFolder:
    """The files of one run. `metrics` is written last, so it marks a finished run."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.model = self.path / MODEL_FILE
        self.checkpoint = self.path / "checkpoints" / "last.safetensors"
        self.logs = self.path / "logs"
        self.notes = self.path / "notes.csv"
        self.report = self.path / "report.html"
        self.metrics = self.path / "metrics.json"

    def read_config(self) -> dict[str, Any]:
        """The stored options, as plain data."""
        require(self.config.is_file(), f"{self.path} is not a run: it has no config.yaml")
        try:
            config = yaml.safe_load(self.config.read_bytes())
        except (OSError, yaml.YAMLError, RecursionError, ValueError) as error:
            raise InputError(f"cannot read {self.config}: {error}") from error
        version = config.get("format_version") if isinstance(config, dict) else None
        version = version if isinstance(version, int) else None
        check_version(self.config, version, FORMAT_VERSION)
        return config

    def read_metrics(self) -> dict[str, float]:
        """The stored metrics, if they can be read."""
        try:
            stored = json.loads(self.metrics.read_bytes())
            return {name: float(value) for name, value in stored.items()}
        except (OSError, ValueError, TypeError, AttributeError):
            return {}

    def resumes(self, config: dict[str, Any]) -> bool:
        """Whether a run with `config` goes on from a checkpoint."""
        return not config["overwrite"] and self.checkpoint.exists()

    def check(self, config: dict[str, Any]) -> None:
        """Refuse, before any work, a full disk or a folder that holds other results."""
        if (free := shutil.disk_usage(self.path).free / 1e6) < _NEEDED_MB:
            raise InputError(f"the disk of output_dir {self.path} is full: {free:.0f} MB are free")
        present = [path for path in (*self._results(), self.config) if path.exists()]
        if config["overwrite"] or not present:
            return
        advice = "Choose another output_dir, or add overwrite=true"
        require(not self.metrics.exists(), f"{self.path} holds a finished run. {advice}")
        try:
            stored = self.read_config()
        except InputError:
            raise InputError(f"{present[0]} is in the way. {advice}") from None
        changed = _differences(stored, config | {"format_version": stored["format_version"]})
        if changed and present != [self.config]:
            fault = f"{self.path} holds an unfinished run with another {', '.join(changed)}"
            raise InputError(f"{fault}. The same options resume it. {advice}")

    def begin(self, config: dict[str, Any]) -> None:
        """Clear what is to be overwritten, and store the options."""
        if config["overwrite"]:
            for path in self._results():
                path.unlink(missing_ok=True)
        for folder in (self.path, self.checkpoint.parent):
            remove_partial_files(folder)
        if not self.resumes(config):
            stored = {"format_version": FORMAT_VERSION} | config
            text = yaml.safe_dump(stored, sort_keys=False, allow_unicode=True)
            write_atomically(self.config, text)

    def finish(self, metrics: dict[str, float]) -> None:
        """Store the metrics."""
        finite = {name: value for name, value in metrics.items() if math.isfinite(value)}
        write_atomically(self.metrics, json.dumps(finite, indent=2) + "\n")

    def _results(self) -> list[Path]:
        return [self.metrics, self.model, self.report, self.notes, self.checkpoint]


@contextlib.contextmanager
def claim_folder(output_dir: str | None, default_parent: Path) -> Iterator[RunFolder]:
    """`output_dir`, or a new folder in `default_parent`, locked against other runs.

    It is removed again if it was made here and stays empty.
    """
    path = Path(output_dir or default_parent).expanduser()
    made = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
        if not output_dir:
            made.insert(0, path := _new_dated_folder(path))
        lock = filelock.FileLock(path / _LOCK, timeout=0)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another run is writing to {path}. Choose another output_dir") from None
    except OSError as error:
        cause = "it is a file" if path.is_file() else error.strerror
        raise InputError(f"cannot write to {path}: {cause}. Set another output_dir") from error
    try:
        yield RunFolder(path)
    finally:
        with contextlib.suppress(OSError):
            (path / _LOCK).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for folder in made:
                folder.rmdir()


def _new_dated_folder(parent: Path) -> Path:
    path = first = parent / time.strftime("%Y-%m-%d_%H-%M-%S")
    for number in itertools.count(2):
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            break
        path = first.with_name(f"{first.name}_{number}")
    return path


def _differences(stored: dict[str, Any], config: dict[str, Any], prefix: str = "") -> list[str]:
    """The options that differ. One that the stored run lacks came with a later release."""
    names = []
    keys = config | stored if prefix == "trainer." else stored  # +trainer.NAME may be any
    for key in [key for key in keys if key not in _MAY_DIFFER]:
        old, new = stored.get(key), config.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            names += _differences(old, new, f"{prefix}{key}.")
        elif old != new:
            names.append(f"{prefix}{key}")
    return names
