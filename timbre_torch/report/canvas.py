"""The look that all plots share."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from timbre_torch.report.page import Picture
from timbre_torch.text import printable_name

__all__: list[str] = []

BLUE, ORANGE, GREEN, GREY = "#1d5fa8", "#d9730d", "#2e8b57", "#7b8494"

_STYLE: Any = {
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, GREY, "#8e44ad", "#c0392b"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e9ee",
    "font.family": "DejaVu Sans",
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a name is a $
}


@contextlib.contextmanager
def canvas(width: float, height: float, **margins: float) -> Iterator[Figure]:
    """A figure of this size in inches, to be drawn and passed to `picture` inside the block.

    Fixed `margins`, as for `subplots_adjust`, draw twice as fast as the automatic layout.
    """
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((width, height), layout=None if margins else "constrained")
        if margins:
            figure.subplots_adjust(**margins)
        yield figure


def picture(figure: Figure, description: str) -> Picture:
    """Draw the figure."""
    for parent in (figure, *figure.axes):
        for child in parent.get_children():
            if isinstance(child, Text):  # a title may name a file, and fonts refuse stray bytes
                child.set_text(printable_name(child.get_text()))
    buffer = io.BytesIO()
    quick = {"compress_level": 3}  # 3% larger than the default, in 60% of the time
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None}, pil_kwargs=quick)
    return Picture(buffer.getvalue(), description)


def plain_log_axis(axes: Axes, which: str, steps: tuple[float, ...] = (1, 2, 5)) -> None:
    """Make axis "x" or "y" logarithmic, with labels such as 500 and 2k."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{x / 1000:g}k" if x >= 1000 else f"{x:g}")
    )
    axis.set_minor_locator(NullLocator())
