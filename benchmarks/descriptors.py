"""Two experts that the recogniser does without: ISM and segmental descriptions of a note."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.features import angles
from timbre_torch.models import InterpolatingStateModel, SegmentalModel
from timbre_torch.tasks.classification import labels_of

_FRAME_RATE = 80
_SEGMENTER = SegmentalModel(durations=range(3, 40), noise=0.3)


def ism(frames: Tensor) -> Tensor:
    """The times of the first nodes and the last, their rate, and each partial's change."""
    model = InterpolatingStateModel.fit(frames[:, :8].clamp_min(-60), 4, method="grouped")
    times, last = model.node_times.float(), len(model.node_times) - 1
    states = model.states[model.node_states[[0, min(2, last), last]]]
    steps = (
        F.pad(times.diff(), (0, 3))[:3],
        times[-1:] - times[-2:-1],
        times.new_tensor([last]) / times[-1] * 80,
    )
    return torch.cat([torch.cat(steps).log1p(), states.diff(dim=0).flatten() / 10])


def segmental(frames: Tensor) -> Tensor:
    """For level and pitch: each primitive's share of time, the first segment, and their rate."""
    parts = []
    for curve, span in (
        (10 * (10 ** (frames[:, :48] / 10)).sum(1).log10(), 100),
        (frames[:, -1], 200),
    ):
        found = _SEGMENTER.segment(angles(curve, span, _FRAME_RATE)[None])
        segments = found.segments().float()
        parts += [found.path[0].bincount(minlength=9) / len(curve), segments[0, 1:].log1p()]
        parts.append(curve.new_tensor([len(segments) / len(curve)]))
    return torch.cat(parts)


def expert(
    describe: Callable[[Tensor], Tensor], training: Notes, sets: list[Notes], names: Sequence[str]
) -> list[Tensor]:
    """The log probabilities for each of `sets`, by logistic regression on the descriptions."""
    with torch.no_grad():
        known, *rest = (
            torch.stack([describe(item.features()["frames.0"]) for item in notes])
            for notes in (training, *sets)
        )
    scale, mean = torch.std_mean(known, 0)
    known, *rest = (F.pad((x - mean) / (scale + 1e-6), (0, 1), value=1) for x in (known, *rest))
    weights, labels = (
        torch.zeros(known.shape[1], len(names), requires_grad=True),
        labels_of(training, names),
    )
    optimizer = torch.optim.Adam([weights], 0.05, weight_decay=1e-3)
    for _ in range(300):
        optimizer.zero_grad()
        F.cross_entropy(known @ weights, labels, 1 / labels.bincount()).backward()
        optimizer.step()
    return [(values @ weights.detach()).log_softmax(1) for values in rest]
