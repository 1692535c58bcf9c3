"""Classifying gestures by the segments of their pitch and loudness."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.errors import require
from timbre_torch.features import safe
from timbre_torch.features.curves import FRAME_RATE, Contours, angles, contours, smoothed
from timbre_torch.features.frames import as_batch
from timbre_torch.features.spectral import Frames
from timbre_torch.models.hmm.classifier import HMMClassifier
from timbre_torch.models.hmm.gaussian import GaussianEmissions
from timbre_torch.models.hmm.model import HiddenMarkovModel
from timbre_torch.models.segmental.model import SegmentalModel
from timbre_torch.models.storage import settings_of

__all__ = ["GestureClassifier"]

DESCRIPTORS = ("pitch", "loudness")


class GestureClassifier(nn.Module):
    """What `model=segmental` stores: for each descriptor, a segmenter and HMMs over its segments.

    Args:
        instruments: The labels, which are gestures here.
        classes: For "pitch" and "loudness", the class of each label; by default the label itself.
        primitives: Each one's angles in degrees, from its start to its end.
        num_durations: How many, evenly spaced from `min_seconds` to `max_seconds`.
        smoothing_seconds: Of the curves, before their angles are taken.
        pitch_span_cents, loudness_span_sones: The change in a second that is 45°.
        segment_levels: Whether the HMMs also see where each segment lies in the curve's range.
        variance_floor: Of the HMMs over segments, which have few to learn from.
    """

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
    ) -> None:
        settings = settings_of(locals())
        super().__init__()
        require(
            0.01 <= min_seconds <= max_seconds and num_durations >= 1,
            "durations need 0.01 <= min_seconds <= max_seconds, and num_durations of at least 1",
        )
        require(min(pitch_span_cents, loudness_span_sones) > 0, "the spans must be positive")
        require(
            primitives is None or len({len(shape) for shape in primitives}) == 1,
            "each of the primitives needs the same number of angles",
        )
        require(smoothing_seconds >= 0, "smoothing_seconds must not be negative")
        self.smoothing_seconds, self.variance_floor = smoothing_seconds, variance_floor
        self.segment_features = 3 if segment_levels else 2
        self.instruments, self.num_states = list(instruments), num_states
        self.settings: dict[str, Any] = settings | {"instruments": self.instruments}
        self.spans = {"pitch": pitch_span_cents, "loudness": loudness_span_sones}
        own = {name: (classes or {}).get(name, self.instruments) for name in DESCRIPTORS}
        self.classes = {name: sorted(set(labels)) for name, labels in own.items()}
        self.class_of = {name: [self.classes[name].index(c) for c in own[name]] for name in own}

        seconds = torch.linspace(min_seconds, max_seconds, num_durations)
        durations = (seconds * FRAME_RATE).round().long().unique().tolist()
        shapes = None if primitives is None else torch.tensor(primitives) * (math.pi / 180)
        self.segmenters: Any = nn.ModuleDict(
            {name: SegmentalModel(shapes, durations=durations, noise=noise) for name in DESCRIPTORS}
        )
        self.classifiers: Any = nn.ModuleDict(
            {name: self.new_classifier(name) for name in DESCRIPTORS}
        )
        self.log_sharpness = nn.Parameter(torch.zeros(()))

    def new_classifier(self, descriptor: str, over: str = "segments") -> HMMClassifier:
        """An untrained left-to-right Gaussian HMM for each class, over "segments" or "frames"."""
        size, floor = (
            (self.segment_features, self.variance_floor) if over == "segments" else (1, 0.01)
        )
        emissions = [
            GaussianEmissions(self.num_states, size, variance_floor=floor)
            for _ in self.classes[descriptor]
        ]
        return HMMClassifier(
            [HiddenMarkovModel(e, topology="left-to-right", smoothing=0.5) for e in emissions]
        )

    def angles(self, curves: Contours, descriptor: str) -> Tensor:
        """(batch, time): eq. 1."""
        curve = curves[DESCRIPTORS.index(descriptor)]
        # The changes are smoothed, not the curve, so that a leap in a gap leaves no trace.
        changes = F.pad(curve.diff(), (1, 0), value=torch.nan)
        smooth = smoothed(changes, self.smoothing_seconds).nan_to_num().cumsum(1)
        return angles(smooth, self.spans[descriptor]).where(changes.isfinite(), torch.nan)

    def segments(self, curves: Contours, descriptor: str) -> Frames:
        """The best segments (batch, segments, features): primitive, seconds, and any level."""
        best = self.segmenters[descriptor].segment(self.angles(curves, descriptor), curves.lengths)
        rows = []
        for row, curve in enumerate(curves[DESCRIPTORS.index(descriptor)]):
            start, stop, primitive = best.segments(row).T
            level = _levels(curve[: int(stop[-1])], start, stop)
            columns = [primitive.to(level), (stop - start).to(level) / FRAME_RATE, level]
            rows.append(torch.stack(columns[: self.segment_features], 1))
        return Frames(pad_sequence(rows, batch_first=True), best.ends.sum(1))

    def forward(self, curves: Contours) -> Tensor:
        """Log probabilities (batch, labels), from both descriptors."""
        scores = [
            self.classifiers[name].log_likelihoods(*self.segments(curves, name))[
                :, self.class_of[name]
            ]
            for name in DESCRIPTORS
        ]
        return ((scores[0] + scores[1]) * self.log_sharpness.exp()).log_softmax(1)

    def classify(self, waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Tensor:
        """The log probabilities (batch, labels) of gestures (batch, samples)."""
        return self(self.analyse(waveform, sample_rate, lengths))

    @staticmethod
    def analyse(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Contours:
        """The curves, with each gesture's peak at 70 dB SPL, so that gain changes nothing."""
        batch, lengths = as_batch(waveform, lengths)
        peak = batch.abs().amax(1, keepdim=True).clamp_min(1e-6)
        return contours(batch * (10 ** (-20 / 20) / peak), sample_rate, lengths)


def _levels(curve: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    """Each segment's mean, from 0 at the curve's lowest to 1 at its highest; 0 if it is missing."""
    raised = (curve - curve.nan_to_num(torch.inf).min()).nan_to_num()
    parts = torch.stack([safe.divide(raised, raised.max()).nan_to_num(), curve.isfinite().to(curve)])
    sums = F.pad(parts.cumsum(1), (1, 0))
    total, count = sums[:, stop] - sums[:, start]
    return total / count.clamp_min(1)
