"""CSV files as spreadsheets save them: any encoding and delimiter, with titles and blank rows."""

import codecs
import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from timbre_torch.errors import InputError, require
from timbre_torch.files import read_bytes

__all__: list[str] = []

_DELIMITERS = ",;\t|"
# Windows' code pages, then those of Excel's "Macintosh" and "MS-DOS" formats.
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)),
    *("cp932", "cp936", "cp949", "cp950", "mac_roman", "cp850"),
)


class Row(NamedTuple):
    """A line's number, from 1, and its stripped cells by lower-case column name."""

    line: int
    cells: dict[str, str]


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    is_plausible: Callable[[Row], bool] = lambda row: True,
) -> list[Row]:
    """The rows under the first line that names every `required` column.

    Other columns than `required` and `optional` are dropped. A file does not say which legacy
    code page it is in, so the one that gives the most plausible rows is taken; a tie between
    decodings that differ is an error.
    """
    candidates: list[list[Row]] = []
    for text in _possible_texts(path, read_bytes(path)):
        if (rows := _parse(path, text, required, optional)) not in candidates:
            candidates.append(rows)
    if len(candidates) == 1:
        return candidates[0]

    scores = [sum(map(is_plausible, rows)) for rows in candidates]
    top = max(scores)
    best, *ties = (rows for rows, score in zip(candidates, scores, strict=True) if score == top)
    for tie in ties:
        for row, other in zip(best, tie, strict=False):
            for cell, other_cell in zip(row.cells.values(), other.cells.values(), strict=True):
                require(
                    cell == other_cell,
                    f"{path}, line {row.line}: the file is not UTF-8, and '{cell}' could as well "
                    f"be '{other_cell}'. Save it as CSV UTF-8",
                )
    return best


def parse_number(cell: str) -> float:
    """A number with a decimal point or comma; NaN for any other text."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _possible_texts(path: Path, content: bytes) -> list[str]:
    """The text, or for a legacy code page each text that it could be."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        unicode = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        unicode = "utf-16"
    elif b"\0" in content[:200]:
        # In UTF-16, one byte of each Latin letter is zero.
        unicode = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    else:
        unicode = "utf-8"

    def decode(encoding: str) -> list[str]:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            return []
        return [] if "\0" in text else [text.replace("\ufeff", "").removesuffix("\x1a")]

    texts = decode(unicode) or [text for page in _CODE_PAGES for text in decode(page)]
    is_workbook = content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))
    require(texts and not is_workbook, f"{path} is not a text file. Save the table as CSV UTF-8")
    return texts


def _parse(path: Path, text: str, required: Sequence[str], optional: Sequence[str]) -> list[Row]:
    for delimiter in _DELIMITERS:
        lines = _split_lines(path, text, delimiter)
        for _, cells in lines:
            header = [cell.lower() for cell in cells]
            if set(required) <= set(header):
                return list(_named_rows(path, lines, header, [*required, *optional]))
    require(text.strip(), f"{path} is empty")
    raise InputError(
        f"{path} has no header row with the columns {' and '.join(required)}. "
        f"It starts with {text.strip().splitlines()[0][:80]!r}"
    )


def _split_lines(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The number and cells of each line that is not blank."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Is a quote left open?") from error


def _named_rows(
    path: Path, lines: Iterator[tuple[int, list[str]]], header: list[str], wanted: list[str]
) -> Iterator[Row]:
    for column in wanted:
        require(header.count(column) <= 1, f"{path} has two columns named '{column}'")
    for line, cells in lines:
        if [cell.lower() for cell in cells] == header:  # two tables joined end to end
            continue
        require(
            not any(cells[len(header) :]),
            f"{path}, line {line}: {cells} has more cells than the header's {len(header)}. "
            "Put a value that holds the delimiter in double quotes",
        )
        named = dict(zip(header, cells, strict=False))
        row = Row(line, {column: named.get(column, "") for column in wanted})
        for column, cell in row.cells.items():
            require(
                not re.search(r"[\r\n]", cell),
                f"{path}, line {line}: the {column} {cell[:60]!r} runs over several lines. "
                "Is a quote left open?",
            )
        yield row
