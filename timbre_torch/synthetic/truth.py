"""Peaks and tracks held against a scene's known partials."""

from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.features import Peaks
from timbre_torch.features.peaks import HOP_SECONDS
from timbre_torch.models import Partials
from timbre_torch.synthetic.scenes import Scene

__all__: list[str] = []

# A peak is a partial's when it lies this near: in Hz, and as a share of the frequency.
_NEAR_HZ, _NEAR_SHARE = 15.0, 0.005
_MAX_STEP_HZ, _MAX_BEND_HZ = 80.0, 40.0


class Links(NamedTuple):
    """Counts of links between frames."""

    made: int
    right: int
    """Of those made: both ends are one partial's."""
    wanted: int
    """Pairs of successive frames in which a partial has a peak."""
    found: int
    """Of those wanted."""

    def figures(self) -> dict[str, float]:
        """Precision, recall and F1."""
        precision, recall = self.right / max(1, self.made), self.found / max(1, self.wanted)
        f1 = 2 * precision * recall / max(1e-9, precision + recall)
        return {"link_precision": precision, "link_recall": recall, "link_f1": f1}


def count_links(partials: Partials, peaks: Peaks, scene: Scene) -> Links:
    """How well `partials`, tracked from `peaks`, follow the `scene`."""
    seen = _near(peaks.frequency_hz[..., None], scene.frequency_hz[:, None]).any(1)
    wanted = seen[:-1] & seen[1:]
    frame = (partials.time_seconds / HOP_SECONDS).round().long()
    near = _near(partials.frequency_hz[:, None], scene.frequency_hz[frame])
    linked = ~partials.births()[1:]
    right = (near[:-1] & near[1:])[linked]
    found = torch.zeros(wanted.shape).index_add_(0, frame[:-1][linked], right.float()) > 0
    counts = linked, right.any(1), wanted, found & wanted
    return Links(*(int(count.sum()) for count in counts))


def keeps_identities(partials: Partials, scene: Scene) -> bool:
    """Whether each partial is on one track from a tenth of the scene to nine tenths."""
    frame = (partials.time_seconds / HOP_SECONDS).round().long()
    near = _near(partials.frequency_hz[:, None], scene.frequency_hz[frame])
    early, late = (frame == round(share * len(scene.frequency_hz)) for share in (0.1, 0.9))
    ends = [(partials.track[own & early], partials.track[own & late]) for own in near.T]
    return all(torch.isin(first, last).any() for first, last in ends)


def labelled_chains(peaks: Peaks, scene: Scene, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """What a tracker must judge: runs of `length` peaks that lie roughly in line.

    Returns their frequencies and amplitudes (chains, length), and whether each is a partial.
    """
    hz, amplitude = peaks.frequency_hz.nan_to_num(torch.inf), peaks.amplitude
    starts = hz[: len(hz) - length + 2]
    time, *places = ((starts[:-1, :, None] - starts[1:, None]).abs() < _MAX_STEP_HZ).nonzero().T
    for k in range(2, length):
        ahead = 2 * hz[time + k - 1, places[-1]] - hz[time + k - 2, places[-2]]
        miss, place = (hz[time + k] - ahead[:, None]).abs().min(1)
        time, *places = (index[miss < _MAX_BEND_HZ] for index in (time, *places, place))
    frames, chosen = time[:, None] + torch.arange(length), torch.stack(places, 1)
    peak_hz, truth_hz = hz[..., None], scene.frequency_hz[:, None]
    distance = (peak_hz - truth_hz).abs().nan_to_num(torch.inf)
    own = (distance == distance.amin(1, keepdim=True)) & _near(peak_hz, truth_hz)
    return hz[frames, chosen], amplitude[frames, chosen], own[frames, chosen].all(1).any(1)


def _near(hz: Tensor, truth_hz: Tensor) -> Tensor:
    return (hz - truth_hz).abs() < _NEAR_HZ + _NEAR_SHARE * truth_hz
