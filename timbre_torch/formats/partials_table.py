"""Partials as CSV: a row for each point."""

import io
from pathlib import Path

import numpy as np
import torch

from timbre_torch.errors import InputError, error_prefix
from timbre_torch.files import write_atomically
from timbre_torch.formats.table import read_table
from timbre_torch.models import Partials

__all__: list[str] = []

_FORMATS = ("%d", "%.9f", "%.7g", "%.7g", "%.6f")
_CHUNK_ROWS = 1 << 16


def write_partials_table(path: Path, partials: Partials) -> None:
    """The columns are the fields of `Partials`."""
    fields = {name: field for name, field in partials._asdict().items() if field is not None}
    text, line = io.BytesIO(), ",".join(_FORMATS[: len(fields)]) + "\n"
    text.write(",".join(fields).encode() + b"\n")
    for parts in zip(*(field.split(_CHUNK_ROWS) for field in fields.values()), strict=True):
        rows = zip(*(part.tolist() for part in parts), strict=True)
        text.write("".join(line % row for row in rows).encode())
    write_atomically(path, text.getvalue())


def read_partials_table(path: Path) -> Partials:
    """The partials of such a table, with its rows in any order and with or without phases."""
    rows = read_table(path, Partials._fields[:-1], Partials._fields[-1:])
    has_phases = any(row.cells["phase"] for row in rows)
    names = Partials._fields if has_phases else Partials._fields[:-1]
    table = np.empty((len(rows), len(names)))
    for values, row in zip(table, rows, strict=True):
        for column, name in enumerate(names):
            try:
                values[column] = float(row.cells[name].replace(",", "."))
            except ValueError:
                problem = f"the {name} '{row.cells[name]}' is not a number"
                raise InputError(f"{path}, line {row.line}: {problem}") from None
    by_track_then_time = np.lexsort((table[:, 1], table[:, 0]))
    track, time, *rest = torch.from_numpy(table[by_track_then_time].T.copy())
    partials = Partials(track.unique(return_inverse=True)[1], time, *(x.float() for x in rest))
    with error_prefix(f"cannot read {path}"):
        partials.check()
    return partials
