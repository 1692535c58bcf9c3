"""The paper's classifier of gestures: segment each curve, and score the segments by HMMs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.arguments import unwrap_numpy_scalars
from timbre_torch.errors import require, require_choice
from timbre_torch.features import safe_math
from timbre_torch.features.curves import (
    FRAME_RATE,
    PITCH_TRACKERS,
    Contours,
    as_contours,
    slope_angles,
    smooth_curve,
)
from timbre_torch.features.mel import Frames
from timbre_torch.inference import Segmentation
from timbre_torch.models.hmm.classifier import HMMClassifier
from timbre_torch.models.hmm.emissions.gaussian import GaussianEmissions
from timbre_torch.models.hmm.model import HiddenMarkovModel
from timbre_torch.models.segmental.classifier import DESCRIPTORS, CurveClassifier
from timbre_torch.models.segmental.model import SegmentalModel
from timbre_torch.models.settings import settings_of

__all__ = ["TwoStageClassifier"]


class TwoStageClassifier(CurveClassifier):
    """Classifies gestures as Bloit, Rasamimanana and Bevilacqua do, in two stages.

    A `SegmentalModel` cuts the curves of pitch and of loudness, and an HMM for each class scores
    the resulting segments. `model=segmental model.method=two_stage` trains it.

    Args:
        instruments: The labels, which are gestures here.
        classes: For "pitch" and "loudness", the class of each label; by default the label itself.
        primitives: For each primitive, its angles in degrees from its start to its end. The
            default is that of `SegmentalModel`.
        min_seconds: The shortest segment.
        max_seconds: The longest segment.
        num_durations: How many durations, evenly spaced between those two.
        noise: The standard deviation of the angles about a primitive, in radians.
        smoothing_seconds: The window that smooths the curves before their angles are taken.
        pitch_span_cents: The change of pitch in a second that is 45°.
        loudness_span_sones: The change of loudness in a second that is 45°.
        segment_levels: Whether the HMMs also see where each segment lies in the curve's range.
        num_states: Of each HMM.
        variance_floor: Of the HMMs, which have few segments to learn from.
        pitch_tracker: "hmm" or "yin", as for `features.contours`.

    >>> model = TwoStageClassifier(["up", "down"], num_durations=5)
    >>> time = torch.arange(8000) / 16000
    >>> glide = torch.sin(2 * torch.pi * (220 + 50 * time) * time)
    >>> model.classify(glide, 16000).shape, model.analyse(glide, 16000).lengths
    (torch.Size([1, 2]), tensor([87]))
    """

    method = "two_stage"

    @unwrap_numpy_scalars
    def __init__(
        self,
        instruments: Sequence[str],
        *,
        classes: Mapping[str, Sequence[str]] | None = None,
        primitives: list[list[float]] | None = None,
        min_seconds: float = 0.23,
        max_seconds: float = 2.6,
        num_durations: int = 120,
        noise: float = 0.1,
        smoothing_seconds: float = 0.2,
        pitch_span_cents: float = 600.0,
        loudness_span_sones: float = 5.0,
        segment_levels: bool = True,
        num_states: int = 3,
        variance_floor: float = 0.2,
        pitch_tracker: str = "hmm",
    ) -> None:
        super().__init__(settings_of(locals()))
        require(
            0.01 <= min_seconds <= max_seconds and num_durations >= 1,
            "durations need 0.01 <= min_seconds <= max_seconds, and num_durations of at least 1",
        )
        require(min(pitch_span_cents, loudness_span_sones) > 0, "the spans must be positive")
        same_sizes = primitives is None or len({len(shape) for shape in primitives}) == 1
        require(same_sizes, "each of the primitives needs the same number of angles")
        require(smoothing_seconds >= 0, "smoothing_seconds must not be negative")
        require_choice("pitch_tracker", pitch_tracker, PITCH_TRACKERS)
        self.smoothing_seconds, self.variance_floor = smoothing_seconds, variance_floor
        self.segment_features = 3 if segment_levels else 2
        self.num_states = num_states
        self.spans = {"pitch": pitch_span_cents, "loudness": loudness_span_sones}

        seconds = torch.linspace(min_seconds, max_seconds, num_durations)
        durations = (seconds * FRAME_RATE).round().long().unique().tolist()
        degrees = self.settings["primitives"]
        shapes = None if degrees is None else torch.tensor(degrees) * (math.pi / 180)
        self.segmenters: Any = nn.ModuleDict()
        self.classifiers: Any = nn.ModuleDict()
        for name in DESCRIPTORS:
            self.segmenters[name] = SegmentalModel(shapes, durations=durations, noise=noise)
            self.classifiers[name] = self.new_classifier(name)

    def new_classifier(self, descriptor: str, over: str = "segments") -> HMMClassifier:
        """Build an untrained left-to-right Gaussian HMM for each class of a descriptor.

        Args:
            descriptor: "pitch" or "loudness".
            over: "segments", or "frames" for the paper's baseline over the angles themselves, or
                "frames and levels" for one that also sees the level, as the segments may.

        Returns:
            A classifier of `classes[descriptor]`.

        >>> len(TwoStageClassifier(["up", "down"], num_durations=5).new_classifier("pitch").models)
        2
        """
        require_choice("descriptor", descriptor, DESCRIPTORS)
        size = {"segments": self.segment_features, "frames and levels": 2}.get(over, 1)
        floor = self.variance_floor if over == "segments" else 0.01
        chains = []
        for _ in self.classes[descriptor]:
            emissions = GaussianEmissions(self.num_states, size, variance_floor=floor)
            chains.append(HiddenMarkovModel(emissions, topology="left-to-right", smoothing=0.5))
        return HMMClassifier(chains)

    def angles(self, curves: Contours, descriptor: str) -> Tensor:
        """Smooth a curve and take the angles of its slope, by the paper's eq. 1.

        Args:
            curves: From `analyse`.
            descriptor: "pitch" or "loudness".

        Returns:
            (batch, time) in radians; NaN where missing.
        """
        require_choice("descriptor", descriptor, DESCRIPTORS)
        curve = as_contours(curves)[DESCRIPTORS.index(descriptor)]
        # The changes are smoothed, not the curve, so that a leap in a gap leaves no trace.
        changes = F.pad(curve.diff(), (1, 0), value=torch.nan)
        smooth = smooth_curve(changes, self.smoothing_seconds).nan_to_num().cumsum(1)
        return slope_angles(smooth, self.spans[descriptor]).where(changes.isfinite(), torch.nan)

    def segments(self, curves: Contours, descriptor: str) -> Frames:
        """Cut a curve into its best segments.

        Args:
            curves: From `analyse`.
            descriptor: "pitch" or "loudness".

        Returns:
            `Frames` (batch, segments, features): the primitive's number, the duration in seconds
            and, with `segment_levels`, the mean level from 0 to 1. Only the level has gradients.

        >>> model = TwoStageClassifier(["up", "down"], num_durations=5)
        >>> curves = model.analyse(torch.sin(torch.arange(8000) / 10), 16000)
        >>> model.angles(curves, "pitch").shape, model.segments(curves, "pitch").values.shape[2]
        (torch.Size([1, 87]), 3)
        """
        curves = as_contours(curves, self.log_inverse_temperature)
        require_choice("descriptor", descriptor, DESCRIPTORS)
        with torch.no_grad():
            slopes = self.angles(curves, descriptor)
            best = self.segmenters[descriptor].segment(slopes, curves.lengths)
        return segment_features(best, curves[DESCRIPTORS.index(descriptor)], self.segment_features)

    def forward(self, curves: Contours) -> Tensor:
        """Classify gestures that are already analysed, from both descriptors.

        The segmentation is held, so gradients reach the curves through the segments' levels alone.

        Args:
            curves: From `analyse`.

        Returns:
            Log probabilities (batch, labels).
        """
        curves = as_contours(curves, self.log_inverse_temperature)
        scores = []
        for name in DESCRIPTORS:
            by_class = self.classifiers[name].log_likelihoods(*self.segments(curves, name))
            scores.append(by_class[:, self.class_of[name]])
        return self.sharpen(scores[0] + scores[1])


def segment_features(best: Segmentation, curves: Tensor, count: int) -> Frames:
    """The first `count` of each segment's primitive, seconds, and mean level in `curves`."""
    rows = []
    for row, curve in enumerate(curves):
        start, stop, primitive = best.segments(row).T
        level = _mean_levels(curve[: int(stop[-1])], start, stop)
        columns = [primitive.to(level), (stop - start).to(level) / FRAME_RATE, level]
        rows.append(torch.stack(columns[:count], 1))
    return Frames(pad_sequence(rows, batch_first=True), best.ends.sum(1))


def relative_levels(curve: Tensor) -> Tensor:
    """A curve (time,) from 0 at its lowest to 1 at its highest; 0 where it is missing."""
    raised = (curve - curve.nan_to_num(torch.inf).min()).nan_to_num()
    return safe_math.divide(raised, raised.max()).nan_to_num()


def _mean_levels(curve: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    """Each segment's mean, from 0 at the curve's lowest to 1 at its highest; 0 if it is missing."""
    scaled, present = relative_levels(curve), curve.isfinite().to(curve)
    sums = F.pad(torch.stack([scaled, present]).cumsum(1), (1, 0))
    total, count = sums[:, stop] - sums[:, start]
    return total / count.clamp_min(1)
