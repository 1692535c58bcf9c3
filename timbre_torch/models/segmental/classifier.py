"""Classifying gestures by the segments of their pitch and loudness, and explaining the answers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from timbre_torch import inference
from timbre_torch.arguments import ArrayLike, as_floats, as_rate, require_shapes
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.compat.moved import find_member
from timbre_torch.features.batches import as_batch, length_mask
from timbre_torch.features.curves import Contours, as_contours, contours, ornament_contours
from timbre_torch.features.outline import NUM_STEPS, Outline, outline
from timbre_torch.models.segmental.chains import GestureChains, bezier_basis
from timbre_torch.models.segmental.descriptors import Descriptors, Scales
from timbre_torch.models.settings import settings_of

__all__ = ["Explanation", "SegmentalClassifier"]

DESCRIPTORS = ("pitch", "loudness")


class Explanation(NamedTuple):
    """Each gesture's best segments under its answer, from `SegmentalClassifier.explain`.

    >>> model = SegmentalClassifier(["up", "down"])
    >>> found = model.explain(model.analyse(torch.sin(torch.arange(8000) / 10), 16000))
    >>> found.label != found.rival, found.evidence.shape == found.primitive.shape
    (tensor([True]), True)
    """

    label: Tensor
    """(batch,): the number of the most probable label."""
    rival: Tensor
    """(batch,): the number of the next most probable one."""
    primitive: Tensor
    """(batch, segments): the number among the label's own primitives; -1 in padding."""
    start_seconds: Tensor
    """(batch, segments), from the start of the sound; NaN in padding, as in the next two."""
    end_seconds: Tensor
    """(batch, segments)."""
    evidence: Tensor
    """(batch, segments): by how many nats these steps fit better than under the rival."""
    lengths: Tensor
    """(batch,) segments."""


class CurveClassifier(nn.Module):
    """What the classifiers of gestures share: their labels, their curves and their temperature."""

    method: str  # the `model.method` that trains it
    __getattr__ = find_member

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__()
        self.instruments = list(settings["instruments"])
        self.settings: dict[str, Any] = settings | {"instruments": self.instruments}
        self.classes, self.class_of = {}, {}
        for name in DESCRIPTORS:
            by_label = (settings["classes"] or {}).get(name, self.instruments)
            self.classes[name] = sorted(set(by_label))
            self.class_of[name] = [self.classes[name].index(each) for each in by_label]
        self.log_sharpness = nn.Parameter(torch.zeros(()))

    @property
    def log_inverse_temperature(self) -> Tensor:
        """The log of the factor on the labels' scores, which is stored as `log_sharpness`."""
        return self.log_sharpness

    def sharpen(self, scores: ArrayLike) -> Tensor:
        """Turn scores into the probabilities of labels, at the learnt temperature.

        Args:
            scores: (batch, labels) in nats.

        Returns:
            Log probabilities (batch, labels).

        >>> SegmentalClassifier(["up", "down"]).sharpen([[3.0, 3.0]]).exp().detach()
        tensor([[0.5000, 0.5000]])
        """
        scores = as_floats("scores", scores, self.log_inverse_temperature.device)
        require_shapes(scores=(scores, "batch labels"))
        return (scores * self.log_inverse_temperature.exp()).log_softmax(1)

    def classify(
        self, waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None = None
    ) -> Tensor:
        """Classify recorded gestures. Gradients reach the waveform as far as `forward` passes them.

        Args:
            waveform: (batch, samples); (samples,) is a batch of one.
            sample_rate: In Hz.
            lengths: (batch,) samples. The default is all of them.

        Returns:
            Log probabilities (batch, labels).
        """
        waveform = as_waveform(waveform, lengths).to(self.log_inverse_temperature.device)
        return self(self.analyse(waveform, sample_rate, lengths))

    def analyse(
        self,
        waveform: ArrayLike,
        sample_rate: int,
        lengths: ArrayLike | None = None,
        *,
        pitch_tracker: str | None = None,
        method: str | None = None,
    ) -> Contours:
        """Measure the curves, with each gesture's peak at 70 dB SPL so that gain changes nothing.

        Args:
            waveform: (batch, samples); (samples,) is a batch of one.
            sample_rate: In Hz.
            lengths: (batch,) samples. The default is all of them.
            pitch_tracker, method: By default the model's own.

        Returns:
            `Contours` (batch, time), in cents and in sones.
        """
        pitch_tracker = pitch_tracker or self.settings.get("pitch_tracker", "hmm")
        method = method or self.method
        return gesture_contours(waveform, sample_rate, lengths, pitch_tracker, method)


class SegmentalClassifier(CurveClassifier):
    """Classifies gestures, such as a rising crescendo, by the segments of pitch and loudness.

    Each label has a segmental model of learnt primitives, and its score sums over all
    segmentations. `model=segmental` trains it, end to end.

    Args:
        instruments: The labels, which are gestures here.
        classes: For "pitch" and "loudness", the class of each label; by default the label itself.
            Only the experiment that classifies by one curve alone uses them.

    >>> model = SegmentalClassifier(["up", "down"])
    >>> time = torch.arange(8000) / 16000
    >>> glide = torch.sin(2 * torch.pi * (220 + 50 * time) * time)
    >>> model.classify(glide, 16000).shape, model.analyse(glide, 16000).lengths
    (torch.Size([1, 2]), tensor([87]))
    """

    method, format_version = "end_to_end", 4

    def __init__(
        self, instruments: Sequence[str], *, classes: Mapping[str, Sequence[str]] | None = None
    ) -> None:
        super().__init__(settings_of(locals()))
        self.scales, self.chains = Scales(), GestureChains(len(self.instruments))

    def forward(self, curves: Contours) -> Tensor:
        """Classify gestures that are already analysed.

        Args:
            curves: From `analyse`.

        Returns:
            Log probabilities (batch, labels).
        """
        descriptors = self.scales(outline(as_contours(curves, self.log_inverse_temperature)))
        return self.sharpen(self.chains(descriptors))

    def explain(self, curves: Contours) -> Explanation:
        """Decode each gesture under its most probable label.

        Args:
            curves: From `analyse`.

        Returns:
            The `Explanation`, without gradients.

        >>> model = SegmentalClassifier(["up", "down"])
        >>> tone = torch.sin(torch.arange(8000) / 10)
        >>> found = model.explain(model.analyse(tone, 16000))
        >>> round(found.end_seconds[0, found.lengths[0] - 1].item(), 1)
        0.5
        """
        curves = as_contours(curves, self.log_inverse_temperature)
        with torch.no_grad():
            outlines = outline(curves)
            return _explain(self.chains, self.scales(outlines), outlines)


def gesture_contours(
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None,
    pitch_tracker: str,
    method: str,
) -> Contours:
    """The curves that a classifier of this `method` takes."""
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    if method == "end_to_end":
        return ornament_contours(waveform, sample_rate, lengths)
    batch, lengths = as_batch(waveform, lengths)
    peak = batch.abs().amax(1, keepdim=True).clamp_min(1e-6)
    at_70_db = batch * (10 ** (-20 / 20) / peak)
    return contours(at_70_db, sample_rate, lengths, pitch_tracker=pitch_tracker)


def _explain(chains: GestureChains, descriptors: Descriptors, outlines: Outline) -> Explanation:
    """Decode gestures under the two best classes, and compare the fits step by step."""
    ranking = chains(descriptors).argsort(dim=1, descending=True, stable=True)
    label, rival = ranking[:, 0], ranking[:, min(1, ranking.shape[1] - 1)]
    best, fit = _decode(chains, descriptors, label)
    advantage = fit - _decode(chains, descriptors, rival)[1]

    counts = best.ends.sum(1)
    is_segment = length_mask(counts, int(counts.max()))
    last = best.ends.byte().argsort(dim=1, descending=True, stable=True)[:, : is_segment.shape[1]]
    first = F.pad(last[:, :-1] + 1, (1, 0)).clamp_max(NUM_STEPS - 1)
    start = outlines.seconds.gather(1, first)
    end = (outlines.seconds + outlines.duration_seconds / NUM_STEPS).gather(1, last)
    evidence = F.pad(advantage.cumsum(1).gather(1, last), (1, 0)).diff()
    primitive = best.path.gather(1, last).where(is_segment, -1)
    start, end, evidence = (x.where(is_segment, torch.nan) for x in (start, end, evidence))
    return Explanation(label, rival, primitive, start, end, evidence, counts)


def _decode(
    chains: GestureChains, descriptors: Descriptors, classes: Tensor
) -> tuple[inference.Segmentation, Tensor]:
    """The best segments under `classes` (batch,), and each step's log-likelihood (batch, steps)."""
    by_step = chains.step_scores(descriptors, classes)
    best = inference.segmental_viterbi(**chains.lattice(classes, chains.sum_steps(by_step)[:, 0]))
    step = torch.arange(NUM_STEPS, device=classes.device)
    last = step.where(best.ends, NUM_STEPS).flip(1).cummin(1).values.flip(1)
    first = F.pad((step + 1).where(best.ends, 0).cummax(1).values[:, :-1], (1, 0))
    basis = bezier_basis(((step - first + 0.5) / (last + 1 - first)).to(by_step))
    rows = torch.arange(len(classes), device=classes.device)[:, None]
    return best, torch.einsum("btp,btpq,btq->bt", basis, by_step[rows, 0, best.path, step], basis)
