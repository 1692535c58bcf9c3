"""The report on the interpolating state model."""

from collections.abc import Sequence

import numpy as np

from timbre_torch.data.analysis import AnalysedNote
from timbre_torch.data.batching import at_most
from timbre_torch.models import InterpolatingStateModel
from timbre_torch.report.canvas import BLUE, GREEN, GREY, ORANGE, canvas, picture
from timbre_torch.report.page import Outcome, Picture, Section

__all__: list[str] = []

FRAMES_A_SECOND = 1 / 0.0115
_EXAMPLES, _LONG_FRAMES = 6, 300
_BANDS_SHOWN = (1, 5, 10)


def outcome(examples: Sequence[tuple[AnalysedNote, InterpolatingStateModel]]) -> Outcome:
    """The longest note of each of a few instruments, beside its model."""
    by_length = sorted(examples, key=lambda pair: min(pair[0].frames, _LONG_FRAMES))
    longest = {item.note.instrument: (item, model) for item, model in by_length}
    result = Outcome(title="Interpolating state model")
    if shown := at_most([longest[name] for name in sorted(longest)], _EXAMPLES):
        text = "Three mel bands of a note (thin) and of its model (thick). The numbers are states."
        result.sections.append(Section("Examples", [text, _example_picture(shown)]))
    return result


def _example_picture(examples: Sequence[tuple[AnalysedNote, InterpolatingStateModel]]) -> Picture:
    rows = (len(examples) + 1) // 2
    with canvas(10, 2.5 * rows) as figure:
        for index, (item, model) in enumerate(examples):
            features = item.features()["level_db"].numpy()
            axes = figure.add_subplot(rows, 2, index + 1)
            time, fitted = np.arange(len(features)) / FRAMES_A_SECOND, model().numpy(force=True)
            for band, colour in zip(_BANDS_SHOWN, (BLUE, ORANGE, GREEN), strict=True):
                axes.plot(time, features[:, band], color=colour, lw=0.6, alpha=0.6)
                axes.plot(time, fitted[:, band], color=colour, lw=1.6)
            shown = -np.inf
            nodes, states = model.node_times.tolist(), model.node_states.tolist()
            for node, state in zip(nodes, states, strict=True):
                axes.axvline(time[node], color=GREY, lw=0.4, alpha=0.5, zorder=0)
                if node - shown > len(time) / 45:
                    above = axes.get_xaxis_transform()
                    axes.text(time[node], 1.01, str(state), transform=above, ha="center", size=7)
                    shown = node
            axes.set_title(item.note.title, pad=14, size=8)
            axes.set(xlabel="seconds", ylabel="dB")
            axes.grid(False)
        return picture(figure, "Notes and their models")
