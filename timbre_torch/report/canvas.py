"""What all plots share: their look, a logarithmic axis and a spectrogram."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullLocator
from torch import Tensor

from timbre_torch.audio.stft import stft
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
_COLUMNS = 1000
_RANGE_DB = 80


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


def plain_log_axis(axes: Axes, which: str) -> None:
    """Make axis "x" or "y" logarithmic, with labels such as 500 and 2k."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(lambda x, _: f"{x / 1000:g}k" if x >= 1000 else f"{x:g}")
    axis.set_minor_locator(NullLocator())


def draw_spectrogram(
    axes: Axes, waveform: Tensor, sample_rate: int, max_hz: float, window_seconds: float = 0.03
) -> None:
    """Shade `axes`, in seconds and kHz, by the level of `waveform` (samples,)."""
    size = max(16, round(window_seconds * sample_rate))
    hop = max(size // 8, len(waveform) // _COLUMNS)
    bin_hz = sample_rate / (2 * size)
    spectrum = stft(waveform.detach().cpu(), torch.blackman_window(size), hop, 2 * size)
    spectrum = spectrum[:, : int(max_hz / bin_hz) + 2]
    level_db = 20 * spectrum.abs().clamp_min(1e-12).log10()
    seconds, khz = hop / sample_rate, bin_hz / 1000
    relative_db = (level_db - level_db.max()).T.numpy()
    bins, count = relative_db.shape
    extent = -seconds / 2, (count - 0.5) * seconds, -khz / 2, (bins - 0.5) * khz
    shades = Normalize(-_RANGE_DB, 10)
    axes.imshow(relative_db, "Greys", shades, aspect="auto", origin="lower", extent=extent)
    axes.set(xlim=(0, len(waveform) / sample_rate), ylim=(0, min(max_hz, sample_rate / 2) / 1000))
    axes.grid(False)
