"""A report as one HTML file that needs nothing else."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape

from torch import Tensor

from timbre_torch import audio

__all__: list[str] = []

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330;
  max-width: 1100px; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #d5d9e0; margin-top: 1.8em }
p { max-width: 50em }
nav a { margin-right: .9em; color: #1d5fa8; white-space: nowrap }
img { max-width: 100%; height: auto; display: block; margin: 1em 0 }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums;
  display: block; overflow-x: auto }
th, td { padding: .15em .8em; text-align: right; border-bottom: 1px solid #e6e9ee }
.text { text-align: left; overflow-wrap: anywhere }
figure { display: inline-block; width: 320px; overflow-wrap: anywhere;
  margin: .4em 1.5em .4em 0; vertical-align: top }
figcaption { font-size: .85em; color: #555e6e }
"""

Cell = str | int | float | None


@dataclass(frozen=True)
class Table:
    """Rows under a header. Floats get `digits` decimals, and None is a dash."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    digits: int = 2

    def text(self) -> str:
        """The table for a terminal."""
        lines = [self.header, *self._cells()]
        columns = []
        for column, is_text in zip(zip(*lines, strict=True), self._is_text(), strict=True):
            width = max(map(len, column))
            columns.append([cell.ljust(width) if is_text else cell.rjust(width) for cell in column])
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))

    def html(self) -> str:
        kinds = [' class="text"' if is_text else "" for is_text in self._is_text()]

        def row(tag: str, cells: Sequence[str]) -> str:
            pairs = zip(cells, kinds, strict=True)
            return "".join(f"<{tag}{kind}>{escape(cell)}</{tag}>" for cell, kind in pairs)

        body = "\n".join(f"<tr>{row('td', cells)}</tr>" for cells in self._cells())
        return f"<table><tr>{row('th', self.header)}</tr>\n{body}</table>"

    def _cells(self) -> list[list[str]]:
        def show(cell: Cell) -> str:
            if isinstance(cell, float):
                return f"{cell:.{self.digits}f}"
            return "-" if cell is None else str(cell)

        return [[show(cell) for cell in row] for row in self.rows]

    def _is_text(self) -> list[bool]:
        columns = range(len(self.header))
        return [all(isinstance(row[column], str) for row in self.rows) for column in columns]


@dataclass(frozen=True)
class Picture:
    """A PNG image, and what it shows."""

    png: bytes
    description: str

    def html(self) -> str:
        return f'<img alt="{escape(self.description)}" src="{_data_url("image/png", self.png)}">'


@dataclass(frozen=True)
class Player:
    """A waveform (samples,) to listen to. All players are brought to one peak level."""

    caption: str
    waveform: Tensor
    sample_rate: int

    def html(self) -> str:
        waveform = 0.5 * self.waveform / self.waveform.abs().max().clamp_min(1e-30)
        source = _data_url("audio/mpeg", audio.encode(waveform, self.sample_rate, "mp3"))
        caption = f"<figcaption>{escape(self.caption)}</figcaption>"
        return f'<figure><audio controls src="{source}"></audio>{caption}</figure>'


Block = str | Table | Picture | Player


@dataclass(frozen=True)
class Section:
    """A heading over blocks. A string is a paragraph."""

    title: str
    blocks: Sequence[Block]


@dataclass
class Outcome:
    """What a task or an experiment has to say.

    Attributes:
        sections: For the report.
        tables: For the terminal.
        metrics: For `metrics.json`, besides those that were logged.
        title: The report's heading.
        trained_on: What the model learnt from, if not from the training notes.
    """

    sections: list[Section] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)
    title: str = ""
    trained_on: str = ""

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(
            self.sections + other.sections,
            self.tables + other.tables,
            self.metrics | other.metrics,
            self.title or other.title,
            self.trained_on or other.trained_on,
        )


def render_page(title: str, introduction: str, sections: Sequence[Section]) -> str:
    """The whole page."""
    links, body = [], []
    for number, section in enumerate(sections):
        links.append(f'<a href="#section-{number}">{escape(section.title)}</a>')
        body.append(f'<h2 id="section-{number}">{escape(section.title)}</h2>')
        for block in section.blocks:
            body.append(f"<p>{escape(block)}</p>" if isinstance(block, str) else block.html())
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style>",
        f"<h1>{escape(title)}</h1><p>{escape(introduction)}</p><nav>{' '.join(links)}</nav>",
    ]
    return "\n".join([*head, *body, "</html>\n"])


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
