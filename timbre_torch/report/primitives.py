"""The primitives that a classifier of gestures has learnt, and the segments behind its answers."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from timbre_torch.features.curves import FRAME_RATE, Contours
from timbre_torch.features.outline import gesture_curves
from timbre_torch.features.vibrato import SWING_PER_AMPLITUDE
from timbre_torch.models import SegmentalClassifier
from timbre_torch.models.segmental.chains import NUM_PRIMITIVES, NUM_STAGES, bezier_basis
from timbre_torch.models.segmental.descriptors import NAMES
from timbre_torch.report.canvas import BLUE, GREEN, ORANGE, canvas, picture
from timbre_torch.report.page import Block, Picture, Section

__all__: list[str] = []

_COLOURS = (BLUE, GREEN, "#8e44ad", ORANGE, "#c0392b", "#8a6d1d")
_MAX_CLASSES, _TITLE_LETTERS = 12, 56
_POINTS = 400
_REGULAR = 0.15  # from which a swing of the pitch is drawn as an oscillation
_AUDIBLE_SWING = 0.08  # in doublings of sones, likewise
_MIN_CYCLES = 2.5  # in a gesture
_LEAST_RANGES = (200, 1)  # cents and doublings: a flat curve is not blown up


def sections(
    model: SegmentalClassifier, curves: Contours | None, titles: Sequence[str]
) -> list[Section]:
    """On the primitives, the descriptors' weights, and the titled gestures of a batch."""
    text = (
        f"Each class has {NUM_PRIMITIVES} primitives, drawn at their mean duration and with their "
        "oscillation. Training starts from the chains 1 2 3 and 4 5 6, and may learn any order."
    )
    weighting = "How much each descriptor's log-likelihood counts, as learnt from the labels."
    blocks: list[Block] = [text, _primitives_picture(model), weighting, _weights_picture(model)]
    result = [Section("The learnt primitives", blocks)]
    if curves is not None:
        text = (
            "Each gesture is decoded under its answer. A segment shows its primitive's number, and "
            "by how many nats it fits better than the runner-up does. Stray pitch is grey."
        )
        result.append(Section("Segmentations", [text, _segments_picture(model, curves, titles)]))
    return result


def _primitives_picture(model: SegmentalClassifier) -> Picture:
    names = model.instruments[:_MAX_CLASSES]
    place = torch.linspace(0, 1, _POINTS).to(model.log_inverse_temperature)
    paths = model.scales.in_units((model.chains.primitives @ bezier_basis(place).T).mT)
    shares = model.chains.mean_shares().tolist()
    with canvas(10, 1.5 * len(names) + 0.6) as figure:
        grid = figure.subplots(len(names), 4, squeeze=False, sharey="col")
        for row, name in enumerate(names):
            whole = float(paths["duration"][row].mean())
            for number, share in enumerate(shares[row]):
                variant, stage = divmod(number, NUM_STAGES)
                start = whole * sum(shares[row][number - stage : number])
                own = {key: path[row, number].numpy(force=True) for key, path in paths.items()}
                seconds = np.linspace(0, share * whole, _POINTS)
                for column, curve in enumerate(_primitive_curves(own, seconds, whole)):
                    axes = grid[row, 2 * column + variant]
                    axes.plot(start + seconds, curve, color=_COLOURS[number], lw=1.1)
                    _mark(axes, start + seconds.mean(), f"{number + 1}", number)
            grid[row, 0].set(title=name, ylabel="cents")
            grid[row, 2].set(ylabel="doublings of sones")
        for column, least in enumerate(_LEAST_RANGES):
            pair = grid[0, 2 * column : 2 * column + 2]
            reach = max(least / 2, *(abs(limit) for axes in pair for limit in axes.get_ylim()))
            for axes in pair:
                axes.set_ylim(-1.1 * reach, 1.3 * reach)
        for axes in grid[-1]:
            axes.set_xlabel("seconds")
        return picture(figure, "The learnt primitives of pitch and loudness")


def _primitive_curves(
    primitive: dict[str, np.ndarray], seconds: np.ndarray, whole: float
) -> list[np.ndarray]:
    """A primitive's pitch and loudness: each is its trend, plus any oscillation."""
    oscillates = {
        "pitch": primitive["pitch regularity"].mean() > _REGULAR,
        "loudness": primitive["loudness swing"].mean() > _AUDIBLE_SWING,
    }
    curves = []
    for name, swings in oscillates.items():
        rate_hz = primitive[f"{name} rate"]
        wave = np.sin(2 * np.pi * rate_hz.cumsum() * seconds[1]) / SWING_PER_AMPLITUDE
        shown = swings and rate_hz.mean() * whole > _MIN_CYCLES
        curves.append(primitive[name] + shown * primitive[f"{name} swing"] * wave)
    return curves


def _weights_picture(model: SegmentalClassifier) -> Picture:
    with canvas(5, 2.8) as figure:
        axes = figure.subplots()
        axes.barh(NAMES, model.chains.log_weights.exp().numpy(force=True), color=BLUE)
        axes.invert_yaxis()
        axes.set(xlabel="weight")
        return picture(figure, "The descriptors' weights")


def _segments_picture(
    model: SegmentalClassifier, curves: Contours, titles: Sequence[str]
) -> Picture:
    found, (cents, _) = model.explain(curves), gesture_curves(curves)
    with canvas(10, 1.7 * len(titles) + 0.3) as figure:
        grid = figure.subplots(len(titles), 2, squeeze=False)
        for row, (left, right) in enumerate(grid):
            frames, count = int(curves.lengths[row]), int(found.lengths[row])
            stray = curves.pitch_cents[row, :frames].numpy(force=True)
            left.plot(np.arange(frames) / FRAME_RATE, stray, color="0.7", lw=0.9)
            draw_curve(left, cents[row, :frames], "cents")
            draw_curve(right, curves.loudness_sones[row, :frames], "sones")
            fields = found.primitive, found.start_seconds, found.end_seconds, found.evidence
            columns = (field[row, :count].tolist() for field in fields)
            for number, start, end, nats in zip(*columns, strict=True):
                for axes in (left, right):
                    axes.axvspan(start, end, fc=_COLOURS[number], ec="white", alpha=0.15)
                _mark(left, (start + end) / 2, f"{number + 1}", number)
                _mark(right, (start + end) / 2, f"{nats:+.1f}", number)
            label, rival = (model.instruments[x[row]] for x in (found.label, found.rival))
            left.set_title(_shorten(titles[row]))
            right.set_title(f"taken for {label}, rather than {rival}")
        for axes in grid[-1]:
            axes.set_xlabel("seconds")
        return picture(figure, "Segmented gestures")


def _shorten(title: str) -> str:
    """Without its middle, if it would run into the next panel."""
    half = _TITLE_LETTERS // 2
    return title if len(title) <= _TITLE_LETTERS else f"{title[: half - 1]}…{title[-half:]}"


def draw_curve(axes: Axes, curve: Tensor, unit: str, margin: float = 0.25) -> None:
    """A curve in "cents" or "sones" over seconds, with a `margin` that is a share of its range."""
    values = curve.numpy(force=True)
    axes.plot(np.arange(len(values)) / FRAME_RATE, values, color="black", lw=0.9)
    axes.set(xlim=(0, len(values) / FRAME_RATE), ylabel=unit)
    axes.grid(False)
    if np.isfinite(values).any():
        low, high = np.nanmin(values), np.nanmax(values)
        room = max(margin * (high - low), (_LEAST_RANGES[0] - high + low) / 2)
        axes.set_ylim((low - room, high + room) if unit == "cents" else (0, (1 + margin) * high))


def _mark(axes: Axes, seconds: float, text: str, number: int) -> None:
    """Write along the top, in the colour of a primitive."""
    place = axes.get_xaxis_transform()
    axes.text(seconds, 0.98, text, transform=place, ha="center", va="top", color=_COLOURS[number])
