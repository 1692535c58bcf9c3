"""The report on the classifier of gestures, and plots of segmented curves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.features.curves import Contours
from timbre_torch.models import SegmentalClassifier, TwoStageClassifier
from timbre_torch.models.segmental.classifier import DESCRIPTORS, CurveClassifier
from timbre_torch.pipelines import Description
from timbre_torch.pipelines.description.movements import PRIMITIVES
from timbre_torch.report import primitives
from timbre_torch.report.canvas import BLUE, GREY, canvas, picture
from timbre_torch.report.classification import Predictions, results
from timbre_torch.report.page import Cell, Outcome, Picture, Section, Table

__all__: list[str] = []

SKETCHES = "the synthetic violin sketches"
_UNITS = {"pitch": "cents", "loudness": "sones"}


@torch.no_grad()
def outcome(
    model: SegmentalClassifier | TwoStageClassifier,
    predictions: Predictions | None,
    shown: Notes,
    curves: Contours | None,
    *,
    synthetic: bool,
) -> Outcome:
    """The test's results, and the segmented `curves` of the notes that are `shown`."""
    result = Outcome(title="Segmental model of gestures")
    result += results(predictions, "synthetic gesture" if synthetic else "gesture")
    titles = [f"{item.note.instrument}: {item.note.title}" for item in shown]
    if isinstance(model, SegmentalClassifier):
        result.sections += primitives.sections(model, curves, titles)
    elif curves is not None:
        text = "Each segment is shaded by the slope of its primitive: red rises, blue falls."
        picture = _segments_picture(model, curves, titles)
        result.sections.append(Section("Segmentations", [text, picture]))
    return result


def rounds(
    model: CurveClassifier, scores: Mapping[tuple[str, str], Tensor], *, synthetic: bool
) -> Outcome:
    """The spread of the accuracies (rounds,), by descriptor and by what the HMMs are over."""
    data = "synthetic sketches" if synthetic else "the gestures"
    metrics, rows = {}, list[list[Cell]]()
    for (descriptor, kind), accuracy in scores.items():
        low, median, high = accuracy.quantile(torch.tensor([0.25, 0.5, 0.75])).tolist()
        metrics[f"rounds/{descriptor}/{kind}/median"] = median
        metrics[f"rounds/{descriptor}/{kind}/iqr"] = high - low
        task = f"{descriptor}: {', '.join(model.classes[descriptor])}"
        rows.append([task, kind, median, high - low])
    table = Table([f"task, on {data}", "model of", "median", "interquartile range"], rows, digits=3)
    text = f"Balanced accuracy in {len(accuracy)} rounds, each trained on 70% of every class."
    text += " They are drawn at random, whatever the split, and each uses one curve alone."
    if model.method == "end_to_end":
        text += " Both models have the same descriptors, and are trained by EM without fine-tuning."
    section = Section("Segments against frames", [text, table, _rounds_picture(scores, data)])
    return Outcome([section], [table], metrics)


def description_picture(description: Description, title: str) -> Picture:
    """Both curves, shaded by their movements."""
    slope = dict(zip(PRIMITIVES, np.linspace(-1, 1, len(PRIMITIVES)), strict=True))
    with canvas(10, 5.2) as figure:
        figure.suptitle(title, x=0.01, ha="left")
        panels = figure.subplots(2, sharex=True, gridspec_kw={"hspace": 0.05})
        for index, (axes, name) in enumerate(zip(panels, DESCRIPTORS, strict=True)):
            curve = (description.pitch_cents, description.loudness_sones)[index]
            spans = [(m.start, m.end, slope[m.primitive]) for m in getattr(description, name)]
            _draw(axes, name, curve, spans)
            axes.set_title(description.sentence(name))
        panels[0].set_ylabel("cents (A4 is 6900)")
        axes.set_xlabel("seconds")
        keys = [Patch(color=_colour(value), label=name) for name, value in slope.items()]
        figure.legend(handles=keys[::-1], loc="outside right center")
        return picture(figure, "Pitch and loudness, in segments")


def _segments_picture(
    model: TwoStageClassifier, curves: Contours, titles: Sequence[str]
) -> Picture:
    """The paper's figure 5, for each titled gesture of a batch."""
    with canvas(10, 1.7 * len(titles) + 0.3) as figure:
        grid = figure.subplots(len(titles), 2, squeeze=False)
        for column, name in enumerate(DESCRIPTORS):
            slopes = (model.segmenters[name].primitives.mean((1, 2)) / math.radians(80)).tolist()
            for row, (values, count) in enumerate(zip(*model.segments(curves, name), strict=True)):
                ends = values[:count, 1].cumsum(0).tolist()
                own = [slopes[int(primitive)] for primitive in values[:count, 0]]
                spans = list(zip([0, *ends], ends, own, strict=False))
                _draw(grid[row, column], name, curves[column][row, : curves.lengths[row]], spans)
                grid[row, 0].set_title(titles[row])
            grid[-1, column].set_xlabel("seconds")
        return picture(figure, "Segmented gestures")


def _rounds_picture(scores: Mapping[tuple[str, str], Tensor], data: str) -> Picture:
    """The paper's figure 6, from each descriptor's and model's accuracy (rounds,)."""
    with canvas(6.5, 3.2) as figure:
        axes = figure.subplots()
        values = [accuracy.numpy() for accuracy in scores.values()]
        axes.boxplot(values, medianprops={"color": BLUE, "lw": 2}, flierprops={"mec": GREY})
        axes.set_xticks(range(1, len(scores) + 1), ["\n".join(key) for key in scores])
        axes.set(title=f"Accuracy over the rounds, on {data}", ylim=(None, 1.02))
        return picture(figure, "Accuracy over the rounds")


def _colour(slope: float) -> Any:
    return matplotlib.colormaps["RdBu_r"](0.5 + 0.33 * slope) if abs(slope) > 0.1 else (0.92,) * 3


def _draw(axes: Axes, name: str, curve: Tensor, spans: list[tuple[float, float, float]]) -> None:
    """A curve over spans of (start, end, slope from -1 to 1)."""
    axes.broken_barh(
        [(start, end - start) for start, end, _ in spans],
        (0, 1),
        transform=axes.get_xaxis_transform(),
        facecolors=[_colour(slope) for _, _, slope in spans],
        edgecolor="white",
        linewidth=min(1, 50 / max(len(spans), 1)),
    )
    primitives.draw_curve(axes, curve, _UNITS[name], margin=0.08)
