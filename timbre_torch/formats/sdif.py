"""Partials in the Sound Description Interchange Format, which is big-endian.

A file is frames. A frame has a type, a time and matrices; a matrix has a type, rows and columns.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from timbre_torch.errors import InputError, require
from timbre_torch.files import PathLike, read_bytes, write_atomically
from timbre_torch.models import Partials
from timbre_torch.models.storage import check_version

__all__ = ["PartialsFile", "read_sdif", "write_sdif"]

FORMAT_VERSION = 1
_CHUNK = struct.Struct(">4sI")  # type, and size of the rest
_FRAME = struct.Struct(">4sIdiI")  # then time, stream, matrices
_MATRIX = struct.Struct(">4sIII")  # type, kind of value (its low byte is its size), rows, columns
_FLOATS = {4: ">f4", 8: ">f8", 1: ">f4", 2: ">f8", 32: ">f4", 64: ">f8"}  # with old files' codes
_FLOAT32, _TEXT = 4, 0x301
_NO_TIME, _NAMES_STREAM = np.finfo(float).min, -3  # of the name-value table
_TRACKS = (b"1TRC", b"RBEP")
_TIME_OFFSET = 5  # the column, in RBEP
_OTHER_CONTENT = {
    b"1RES": "resonances",
    b"1PIC": "spectral peaks",
    b"1FQ0": "a pitch curve",
    b"1STF": "spectra",
    b"1MRK": "markers",
    b"1TDS": "samples",
}


class PartialsFile(NamedTuple):
    """What `read_sdif` finds in a file."""

    partials: Partials
    """On the CPU: times in float64 seconds, and float32 Hz, linear amplitudes and radians."""
    seconds: float | None
    """The length of their sound, if `write_sdif` was given it."""


class _Matrix(NamedTuple):
    kind: bytes
    time: float
    stream: int
    values: np.ndarray
    """(rows, columns) of floats, or of bytes for anything else."""


def write_sdif(path: PathLike, partials: Partials, *, seconds: float | None = None) -> None:
    """Write partials atomically as SDIF: a 1TRC frame of float32 for each distinct time.

    Args:
        path: The file, whose folder is made if need be.
        partials: On any device. Tracks are renumbered from 1, and missing phases are written as 0.
        seconds: The length of the sound, which is kept in the file's name-value table.

    >>> import tempfile
    >>> track, time = torch.tensor([0, 0]), torch.tensor([0.0, 0.5])
    >>> glide = Partials(track, time, torch.tensor([440.0, 660.0]), torch.ones(2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_sdif(f"{folder}/glide.sdif", glide, seconds=0.6)
    ...     partials, seconds = read_sdif(f"{folder}/glide.sdif")
    >>> partials.frequency_hz, seconds
    (tensor([440., 660.]), 0.6)
    """
    partials.check()
    track = partials.births().cumsum(0)
    require(partials.num_tracks <= 1 << 24, f"cannot write {path}: there are too many partials")
    time = partials.time_seconds.numpy(force=True)
    order = time.argsort(kind="stable")
    rows = np.zeros((len(order), 4), ">f4")
    for column, values in enumerate((track, *partials[2:])):
        if values is not None:
            rows[:, column] = values.numpy(force=True)[order]
    times, firsts = np.unique(time[order], return_index=True)
    names = f"Creator\ttimbre_torch\nTimbreTorchVersion\t{FORMAT_VERSION}\n"
    if seconds is not None:
        names += f"Duration\t{float(seconds)!r}\n"
    text = names.encode() + b"\0"
    parts: list[bytes | memoryview] = [_CHUNK.pack(b"SDIF", 8), struct.pack(">II", 3, 1)]
    parts.append(_headers(b"1NVT", _NO_TIME, _NAMES_STREAM, _TEXT, len(text), 1))
    parts.append(text.ljust(_padded(len(text)), b"\0"))
    for moment, own in zip(times.tolist(), np.split(rows, firsts[1:]), strict=False):
        parts += [_headers(b"1TRC", moment, 0, _FLOAT32, *own.shape), own.data]
    if not len(rows):
        parts.append(_headers(b"1TRC", 0, 0, _FLOAT32, 0, 4))
    write_atomically(path, b"".join(parts))


def read_sdif(path: PathLike, *, split_gaps: bool = False) -> PartialsFile:
    """Read the partials in an SDIF file's 1TRC or RBEP frames.

    RBEP's noise is left out. Phases that are all zero count as none.

    Args:
        path: The file. One that is damaged or holds no tracks raises `InputError`.
        split_gaps: By default an index is one partial. With this, an index that is missing from
            some 1TRC frames is a new partial when it returns, as the standard has it.

    Returns:
        A `PartialsFile`, with tracks numbered from 0.

    >>> import tempfile
    >>> track, time = torch.tensor([7, 7, 9]), torch.tensor([0.0, 0.1, 0.1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_sdif(f"{folder}/two.sdif", Partials(track, time, 440 + time, 1 - time))
    ...     read_sdif(f"{folder}/two.sdif").partials.track
    tensor([0, 0, 1])
    """
    content = read_bytes(path)
    tracks, others = [], set()
    names: dict[str, str] = {}
    try:
        for matrix in _matrices(content):
            if matrix.kind in _TRACKS:
                tracks.append(matrix)
            elif matrix.kind == b"1NVT":
                names |= dict(re.findall(r"(\w+)\t(.*)", matrix.values.tobytes().decode("latin-1")))
            elif matrix.kind != b"1TYP":
                others.add(_OTHER_CONTENT.get(matrix.kind, ascii(matrix.kind.decode("latin-1"))))
        held = " and ".join(sorted(others)[:5]) or "no frames"
        require(tracks, f"it holds {held}, and no tracks of partials (1TRC or RBEP)")
        partials = _partials(tracks, split_gaps)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from error
    if "TimbreTorchVersion" not in names:
        return PartialsFile(partials, None)
    check_version(path, names["TimbreTorchVersion"], FORMAT_VERSION)
    known = re.fullmatch(r"\d{1,9}(\.\d*)?(e-\d+)?", names.get("Duration", ""))
    return PartialsFile(partials, float(known[0]) if known else None)


def _headers(kind: bytes, time: float, stream: int, code: int, rows: int, columns: int) -> bytes:
    """The headers of a frame and of its one matrix."""
    size = _FRAME.size - _CHUNK.size + _MATRIX.size + _padded(rows * columns * (code & 255))
    return _FRAME.pack(kind, size, time, stream, 1) + _MATRIX.pack(kind, code, rows, columns)


def _padded(size: int) -> int:
    return size + -size % 8


def _matrices(content: bytes) -> Iterator[_Matrix]:
    """Views of the content. No size is trusted before the bytes are known to be there."""

    def need(stop: int) -> None:
        require(stop <= len(content), f"it is cut short or damaged at byte {min(at, len(content))}")

    require(content, "the file is empty (0 bytes)")
    require(content.startswith(b"SDIF"), "it is not an SDIF file")
    at = 0
    need(16)
    size = _CHUNK.unpack_from(content)[1]
    at = 16 if size == 0xFFFFFFFF else max(16, _CHUNK.size + size)  # some writers leave it unset
    need(at)
    while at < len(content):
        need(at + _FRAME.size)
        kind, size, time, stream, count = _FRAME.unpack_from(content, at)
        require(re.fullmatch(rb"[ -~]{4}", kind), f"it is damaged at byte {at}")
        end = at + _CHUNK.size + size
        # Loris declares too small a size for its frames, so known ones are walked by matrix.
        if kind not in (*_TRACKS, b"1NVT", b"RBEL", b"RBEM") and size != 0xFFFFFFFF:
            need(end)
            yield _Matrix(kind, time, stream, np.empty((0, 0)))
            at = max(at + _FRAME.size, _padded(end))
            continue
        at += _FRAME.size
        for _ in range(count):
            need(at + _MATRIX.size)
            name, code, rows, columns = _MATRIX.unpack_from(content, at)
            dtype = np.dtype(_FLOATS.get(code, f"V{max(1, code & 255)}"))
            need(at + _MATRIX.size + rows * columns * dtype.itemsize)
            at += _MATRIX.size
            values = np.frombuffer(content, dtype, rows * columns, at).reshape(rows, columns)
            yield _Matrix(name, time, stream, values)
            at += _padded(values.nbytes)
        if at < end <= len(content) and not any(content[at:end]):
            at = end


@np.errstate(all="ignore")  # what is not finite is refused instead
def _partials(matrices: list[_Matrix], split_gaps: bool) -> Partials:
    """The rows of all frames, sorted into tracks."""
    matrices = [matrix for matrix in matrices if len(matrix.values)]
    for matrix in matrices:
        require(
            matrix.values.dtype.kind == "f" and matrix.values.shape[1] >= 3,
            f"its tracks at {matrix.time:g} s are not floats for index, frequency and amplitude",
        )
    counts = [len(matrix.values) for matrix in matrices]

    def column(number: int, dtype: type, kinds: tuple[bytes, ...] = _TRACKS) -> np.ndarray:
        parts = [
            m.values[:, number] if m.kind in kinds and number < m.values.shape[1] else np.zeros(n)
            for m, n in zip(matrices, counts, strict=True)
        ]
        return np.concatenate([np.empty(0), *parts], dtype=dtype)

    timed = any(matrix.kind == b"RBEP" for matrix in matrices)  # each row has an offset in time
    time = np.repeat([matrix.time for matrix in matrices], counts)
    if timed:
        time += column(_TIME_OFFSET, np.float64, (b"RBEP",))
    index = column(0, np.float64)
    require(np.isfinite(index).all() and np.isfinite(time).all(), "an index or time is not finite")
    order = np.lexsort((time, index))
    index, time = index[order], time[order]
    born = np.ones(len(index), bool)
    born[1:] = index[1:] != index[:-1]
    if (~born[1:] & (time[1:] == time[:-1])).any():  # several streams use the same indices
        stream = np.repeat([matrix.stream for matrix in matrices], counts)[order]
        again = np.lexsort((time, index, stream))
        order, index, time, stream = (values[again] for values in (order, index, time, stream))
        born[1:] = (index[1:] != index[:-1]) | (stream[1:] != stream[:-1])
    del index
    if split_gaps and not timed:
        skips = np.diff(np.unique([matrix.time for matrix in matrices]).searchsorted(time)) > 1
        if skips[~born[1:]].sum() < (~born).sum() / 10:  # or else partials have their own times
            born[1:] |= skips
    kept = born.copy()  # of a track's rows at one time, only the first
    kept[1:] |= time[1:] != time[:-1]
    order = order[kept]
    hz, amplitude, phase = (torch.from_numpy(column(k, np.float32)[order]) for k in (1, 2, 3))
    track = torch.from_numpy(born[kept]).cumsum(0).sub_(1)
    phases = phase if phase.any() else None
    partials = Partials(track, torch.from_numpy(time[kept]), hz, amplitude, phases)
    partials.check()
    return partials
