"""The container of the Sound Description Interchange Format, which is big-endian.

A file is frames in order of time. A frame has a type, a time, a stream and matrices; a matrix has
a type, rows and columns, and is padded to eight bytes.
"""

import re
import struct
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from timbre_torch.errors import require

__all__: list[str] = []

FILE_HEADER = b"SDIF" + struct.pack(">III", 8, 3, 1)  # size, version of format, version of types
_CHUNK = struct.Struct(">4sI")  # type, and size of the rest
_FRAME = struct.Struct(">4sIdiI")  # then time, stream, matrices
_MATRIX = struct.Struct(">4sIII")  # type, kind of value (its low byte is its size), rows, columns
_FLOATS = {4: ">f4", 8: ">f8", 1: ">f4", 2: ">f8", 32: ">f4", 64: ">f8"}  # with old files' codes
_FLOAT32, _TEXT = 4, 0x301
_UNSET_SIZE = 0xFFFFFFFF  # as some writers leave it
_NO_TIME = np.finfo(float).min
_HEADER_STREAMS = {b"1NVT": -3, b"1TYP": -2}


class Matrix(NamedTuple):
    """A table in a frame."""

    kind: bytes
    values: np.ndarray
    """(rows, columns) of floats, or of bytes for anything else."""


class Frame(NamedTuple):
    """What one stream holds at one time."""

    kind: bytes
    time: float
    stream: int
    matrices: list[Matrix]


def float_frame(kind: bytes, time: float, stream: int, values: np.ndarray) -> bytes:
    """A frame with one float32 matrix of `values` (rows, columns)."""
    content = values.astype(">f4", copy=False).tobytes()
    return _pack_frame(kind, time, stream, _MATRIX.pack(kind, _FLOAT32, *values.shape) + content)


def header_frame(kind: bytes, text: str) -> bytes:
    """A name-value table (1NVT) or declarations of types (1TYP), which precede all else."""
    content = text.encode() + b"\0"
    matrix = _MATRIX.pack(kind, _TEXT, len(content), 1) + content
    return _pack_frame(kind, _NO_TIME, _HEADER_STREAMS[kind], matrix)


def read_frames(content: bytes, kinds: Collection[bytes]) -> Iterator[Frame]:
    """Every frame, with views of its matrices if it is of one of these `kinds`.

    No size is trusted before the bytes are known to be there.
    """

    def require_bytes(stop: int) -> None:
        reached = min(offset, len(content))
        require(stop <= len(content), f"it is cut short or damaged at byte {reached}")

    require(content, "the file is empty (0 bytes)")
    require(content.startswith(b"SDIF"), "it is not an SDIF file")
    offset = 0
    require_bytes(16)
    size = _CHUNK.unpack_from(content)[1]
    offset = 16 if size == _UNSET_SIZE else max(16, _CHUNK.size + size)
    require_bytes(offset)
    while offset < len(content):
        require_bytes(offset + _FRAME.size)
        kind, size, time, stream, count = _FRAME.unpack_from(content, offset)
        require(re.fullmatch(rb"[ -~]{4}", kind), f"it is damaged at byte {offset}")
        end = offset + _CHUNK.size + size
        frame = Frame(kind, time, stream, [])
        # Loris declares too small a size for its frames, so known ones are walked by matrix.
        if kind not in kinds and size != _UNSET_SIZE:
            require_bytes(end)
            yield frame
            offset = max(offset + _FRAME.size, _padded_size(end))
            continue
        offset += _FRAME.size
        for _ in range(count):
            require_bytes(offset + _MATRIX.size)
            name, code, rows, columns = _MATRIX.unpack_from(content, offset)
            dtype = np.dtype(_FLOATS.get(code, f"V{max(1, code & 255)}"))
            require_bytes(offset + _MATRIX.size + rows * columns * dtype.itemsize)
            offset += _MATRIX.size
            values = np.frombuffer(content, dtype, rows * columns, offset).reshape(rows, columns)
            frame.matrices.append(Matrix(name, values))
            offset += _padded_size(values.nbytes)
        yield frame
        if offset < end <= len(content) and not any(content[offset:end]):
            offset = end


def _pack_frame(kind: bytes, time: float, stream: int, matrix: bytes) -> bytes:
    matrix = matrix.ljust(_padded_size(len(matrix)), b"\0")
    return _FRAME.pack(kind, _FRAME.size - _CHUNK.size + len(matrix), time, stream, 1) + matrix


def _padded_size(size: int) -> int:
    return size + -size % 8
