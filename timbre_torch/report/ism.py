"""The report on the interpolating state model, and on its comparison with k-means."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from timbre_torch.data.analysis import AnalysedNote
from timbre_torch.data.batching import subsample
from timbre_torch.models import InterpolatingStateModel
from timbre_torch.report.canvas import BLUE, GREEN, GREY, ORANGE, canvas, picture
from timbre_torch.report.page import Cell, Outcome, Picture, Section, Table

__all__: list[str] = []

FRAMES_A_SECOND = 1 / 0.0115
_EXAMPLES, _LONG_FRAMES = 6, 300
_BANDS_SHOWN = (1, 5, 10)
K_MEANS = "k-means"
_COLOURS = {K_MEANS: GREY, "refined": BLUE, "grouped": ORANGE, "basic": GREEN}


def outcome(examples: Sequence[tuple[AnalysedNote, InterpolatingStateModel]]) -> Outcome:
    """The longest note of each of a few instruments, beside its model."""
    by_length = sorted(examples, key=lambda pair: min(pair[0].frames, _LONG_FRAMES))
    longest = {item.note.instrument: (item, model) for item, model in by_length}
    result = Outcome(title="Interpolating state model")
    if shown := subsample([longest[name] for name in sorted(longest)], _EXAMPLES):
        text = "Three mel bands of a note (thin) and of its model (thick). The numbers are states."
        result.sections.append(Section("Examples", [text, _example_picture(shown)]))
    return result


def comparison(
    rows: list[list[Cell]],
    curves: Mapping[str, Sequence[tuple[int, float, float]]],
    ratios: Mapping[str, Mapping[str, float]],
    num_states: int,
) -> Outcome:
    """The table of `rows`, and the paper's figures 4 and 5."""
    header = ["method", "states", "RMS error (dB)", "ratio", "mean ratio", "nodes a note"]
    table = Table(header, rows, digits=3)
    text = (
        "The ratio is the summed squared error of all notes over that of k-means with as many "
        "states and ten starts. The mean ratio counts each note once. The nodes of k-means are its "
        "runs of one codeword."
    )
    pictures = [_states_picture(curves)] if len(curves[K_MEANS]) > 1 else []
    pictures.append(_instrument_picture(ratios, num_states))
    return Outcome([Section("Results", [text, table, *pictures])], [table])


def rate_and_distortion(
    points: Mapping[float | None, Sequence[tuple[float, float]]],
    num_notes: int,
    state_counts: Sequence[int],
    bits_a_value: int,
) -> Outcome:
    """`points` are (bits a second, RMS error in dB) by the price of a node; None is k-means."""
    text = (
        f"On {num_notes} notes, with {', '.join(map(str, state_counts))} states. The rate "
        f"counts {bits_a_value} bits for each value of a state, and the nodes' times "
        "and states. For k-means it counts the cheaper of an index a frame and run lengths."
    )
    with canvas(6.5, 3.8) as figure:
        axes = figure.subplots()
        for (price, own), colour in zip(points.items(), (GREY, BLUE, GREEN, ORANGE), strict=True):
            name = K_MEANS if price is None else f"refined, {price} dB² a node"
            axes.plot(*zip(*own, strict=True), "o-", color=colour, label=name, markersize=4)
        axes.set(xlabel="bits a second", ylabel="RMS error (dB)", xlim=(0, None), ylim=(0, None))
        axes.legend()
        plot = picture(figure, "Error against bit rate")
    return Outcome([Section("Rate and distortion", [text, plot])])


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
            labelled = -np.inf  # the latest node with a number, so that the numbers do not overlap
            nodes, states = model.node_times.tolist(), model.node_states.tolist()
            for node, state in zip(nodes, states, strict=True):
                axes.axvline(time[node], color=GREY, lw=0.4, alpha=0.5, zorder=0)
                if node - labelled > len(time) / 45:
                    above = axes.get_xaxis_transform()
                    axes.text(time[node], 1.01, str(state), transform=above, ha="center", size=7)
                    labelled = node
            axes.set_title(item.note.title, pad=14, size=8)
            axes.set(xlabel="seconds", ylabel="dB")
            axes.grid(False)
        return picture(figure, "Notes and their models")


def _states_picture(curves: Mapping[str, Sequence[tuple[int, float, float]]]) -> Picture:
    """The paper's figure 4, from each method's (states, relative error, ratio)."""
    with canvas(10, 3.4) as figure:
        left, right = figure.subplots(1, 2)
        for method, points in curves.items():
            counts, errors, ratios = zip(*points, strict=True)
            left.plot(counts, errors, "o-", color=_COLOURS[method], label=method, markersize=4)
            right.plot(counts, ratios, "o-", color=_COLOURS[method], markersize=4)
        left.set(title="Squared error over the features' energy", xlabel="states", ylim=(0, None))
        right.set(title="Error over that of k-means", xlabel="states", ylim=(0, None))
        left.legend()
        for axes in (left, right):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        return picture(figure, "Error by number of states")


def _instrument_picture(ratios: Mapping[str, Mapping[str, float]], num_states: int) -> Picture:
    """The paper's figure 5, from each method's ratio by instrument."""
    with canvas(10, 3.4) as figure:
        axes, width = figure.subplots(), 0.8 / len(ratios)
        for index, (method, own) in enumerate(ratios.items()):
            positions = np.arange(len(own)) + (index + 0.5) * width - 0.4
            axes.bar(positions, list(own.values()), width, color=_COLOURS[method], label=method)
        axes.set_xticks(range(len(own)), list(own), rotation=30, ha="right", rotation_mode="anchor")
        axes.set(title=f"Error over that of k-means, with {num_states} states")
        axes.grid(False, axis="x")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return picture(figure, "The ratio by instrument")
