"""`GestureClassifier`, the released constructor: either of today's classifiers, by `method`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import inference
from timbre_torch.arguments import ArrayLike, unwrap_numpy_scalars
from timbre_torch.compat.moved import ReleasedClass
from timbre_torch.errors import require, require_choice
from timbre_torch.features import Contours, Frames
from timbre_torch.features.batches import length_mask
from timbre_torch.features.curves import FRAME_RATE, as_contours
from timbre_torch.models import Explanation, SegmentalClassifier, TwoStageClassifier
from timbre_torch.models.segmental.chains import GestureChains
from timbre_torch.models.segmental.classifier import DESCRIPTORS, gesture_contours
from timbre_torch.models.segmental.descriptors import Scales
from timbre_torch.models.segmental.two_stage import segment_features
from timbre_torch.models.settings import settings_of

__all__ = ["GestureClassifier"]


class GestureClassifier(TwoStageClassifier, metaclass=ReleasedClass):
    """A `TwoStageClassifier`, or for `method="end_to_end"` a `SegmentalClassifier`.

    >>> model = GestureClassifier(["up", "down"], method="end_to_end")
    >>> curves = model.analyse(torch.sin(torch.arange(8000) / 10), 16000)
    >>> model(curves).shape, model.segments(curves, "pitch").values.shape[2]
    (torch.Size([1, 2]), 3)
    """

    # As a `SegmentalClassifier` has them, which borrows this class's members.
    num_states, variance_floor, smoothing_seconds, segment_features = 3, 0.2, 0.2, 3
    spans = {"pitch": 600.0, "loudness": 5.0}  # noqa: RUF012

    @unwrap_numpy_scalars
    def __init__(
        self,
        instruments: Sequence[str],
        *,
        method: str = "two_stage",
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
        settings = settings_of(locals())
        require_choice("method", method, ("end_to_end", "two_stage"))
        super().__init__(**{key: settings[key] for key in settings if key != "method"})
        self._set_method(method)

    def _set_method(self, method: str) -> None:
        self.method = self.settings["method"] = method
        tracker = self.settings["pitch_tracker"]
        if (method, tracker) != ("two_stage", "hmm"):
            # `analyse` is static, but on a model it follows the model.
            self.analyse = partial(type(self).analyse, pitch_tracker=tracker, method=method)  # type: ignore[method-assign]
        if method == "end_to_end":
            del self.segmenters, self.classifiers
            self.scales = Scales().to(self.log_sharpness)
            self.chains = GestureChains(len(self.instruments)).to(self.log_sharpness)
            self.format_version = 4

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "settings" in state and "pitch_tracker" not in self.settings:  # there was no choice
            self.settings["pitch_tracker"] = "yin"
            self._set_method("two_stage")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        # The task trains end to end by default, and a program may load that into the default.
        if self.method == "two_stage" and f"{prefix}chains.primitives" in state_dict:
            self._set_method("end_to_end")
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    @staticmethod
    def analyse(  # type: ignore[override]
        waveform: ArrayLike,
        sample_rate: int,
        lengths: ArrayLike | None = None,
        *,
        pitch_tracker: str = "hmm",
        method: str = "two_stage",
    ) -> Contours:
        """Measure the curves."""
        return gesture_contours(waveform, sample_rate, lengths, pitch_tracker, method)

    def forward(self: Any, curves: Contours) -> Tensor:
        """Classify gestures that are already analysed."""
        kind = SegmentalClassifier if self.method == "end_to_end" else TwoStageClassifier
        return kind.forward(self, curves)

    def explain(self: Any, curves: Contours) -> Explanation:
        """Decode each gesture under its most probable label."""
        require(self.method == "end_to_end", "explain needs a model of method='end_to_end'")
        return SegmentalClassifier.explain(self, curves)

    def segments(self, curves: Contours, descriptor: str) -> Frames:
        """Cut a curve into its best segments. An "end_to_end" model cuts both curves alike."""
        if self.method == "two_stage":
            return super().segments(curves, descriptor)
        require_choice("descriptor", descriptor, DESCRIPTORS)
        curves = as_contours(curves, self.log_sharpness)
        best = _in_frames(self.explain(curves), curves.lengths, curves.pitch_cents.shape[1])
        return segment_features(best, curves[DESCRIPTORS.index(descriptor)], self.segment_features)


def _in_frames(found: Explanation, lengths: Tensor, size: int) -> inference.Segmentation:
    """The segments over `size` frames of sounds. The first and last take in what lies outside."""
    lengths = lengths.to(found.lengths.device)
    frame = torch.arange(size, device=lengths.device)
    segment = (frame[:, None] + 0.5 > FRAME_RATE * found.start_seconds[:, None, 1:]).sum(2)
    valid = length_mask(lengths, size)
    ends = valid & F.pad((segment.diff() > 0) | ~valid[:, 1:], (0, 1), value=True)
    path = found.primitive.gather(1, segment).where(valid, -1)
    return inference.Segmentation(path, found.evidence.nansum(1), ends)
