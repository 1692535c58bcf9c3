"""The faults of tracks, held against the known harmonics of two mixed notes."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.note_pairs import Pair
from timbre_torch.models import Partials

# A peak is a harmonic's when it lies this near: in bins, plus a share of the frequency.
_NEAR_BINS, _NEAR_SHARE = 0.75, 0.002
# And when the harmonic is at least half as high, and outweighs the others under the main lobe.
_LEAST_HEIGHT, _LOBE_BINS, _DOMINANCE = 0.5, 3.0, 3.0
_LEAST_PEAKS = 15  # of a true partial
_LEAST_RUN = 3  # of a partial's peaks, for a track to hold it


class Truth(NamedTuple):
    """Which true partial each peak is, and which note each true partial is of."""

    partial: Tensor
    """(time, peaks), or -1 for noise and for merged peaks."""
    harmonic: Tensor
    """(partials,): its column in the pair."""
    note: Tensor
    """(partials,)."""


class Faults(NamedTuple):
    """Counts, which add up over pairs."""

    partials: int
    lost: int
    """Partials that no track holds."""
    breaks: int
    """A partial's tracks beyond the first."""
    jumps: int
    """Moves of a track to the other note."""
    slips: int
    """Moves of a track to another harmonic of the same note."""
    peaks: int
    covered: int
    """Of the partials' peaks, those that a track holds."""

    @property
    def total(self) -> int:
        return self.lost + self.breaks + self.jumps + self.slips

    @property
    def tracks_per_partial(self) -> float:
        return 1 + self.breaks / (self.partials - self.lost)

    @property
    def coverage(self) -> float:
        return self.covered / self.peaks


def truth_of(pair: Pair) -> Truth:
    """Label the peaks. A true partial is a stretch in which a harmonic, alone, is audible."""
    peaks = pair.peaks
    assert peaks.window_seconds is not None
    bin_hz = 1 / peaks.window_seconds
    distance = (peaks.frequency_hz[..., None] - pair.frequency_hz[:, None]).abs()
    near_hz = _NEAR_BINS * bin_hz + _NEAR_SHARE * peaks.frequency_hz
    under_lobe = pair.amplitude[:, None] * (
        distance < near_hz.clamp_min(_LOBE_BINS * bin_hz)[..., None]
    )
    height, harmonic = under_lobe.max(2)
    clear = distance.gather(2, harmonic[..., None])[..., 0] < near_hz
    clear &= height > _DOMINANCE * (under_lobe.sum(2) - height)
    clear &= (height > _LEAST_HEIGHT * peaks.amplitude) & pair.audible.gather(1, harmonic)

    onsets = F.pad(pair.audible.T.long(), (1, 0)).diff() > 0
    stretch = (onsets.flatten().cumsum(0) - 1).view_as(onsets).T.gather(1, harmonic)
    kept = stretch[clear].bincount(minlength=int(onsets.sum())) >= _LEAST_PEAKS
    partial = (kept.cumsum(0) - 1)[stretch].where(clear & kept[stretch], -1)
    columns = onsets.nonzero()[kept, 0]
    return Truth(partial, columns, pair.note[columns])


def labels_of(partials: Partials, pair: Pair, truth: Truth) -> Tensor:
    """The true partial (points,) of each point. One that a tracker made up has none."""
    frame = (partials.time_seconds / pair.peaks.hop_seconds).round().long()
    same = pair.peaks.frequency_hz[frame] == partials.frequency_hz[:, None]
    return truth.partial[frame].where(same, -1).amax(1)


def count_faults(partials: Partials, pair: Pair, truth: Truth) -> Faults:
    """The faults of `partials`, which were tracked from the pair's peaks."""
    labels = labels_of(partials, pair, truth)
    points = torch.stack([partials.track, labels], 1)[labels >= 0].tolist()
    runs = [(*key, len(list(run))) for key, run in itertools.groupby(points)]
    runs = [run for run in runs if run[2] >= _LEAST_RUN]
    holders = defaultdict(set)
    for track, partial, _ in runs:
        holders[partial].add(track)
    jumps = slips = 0
    harmonic, note = truth.harmonic.tolist(), truth.note.tolist()
    for (track, before, _), (next_track, after, _) in itertools.pairwise(runs):
        if track == next_track and harmonic[before] != harmonic[after]:
            jumps += note[before] != note[after]
            slips += note[before] == note[after]
    breaks = sum(len(tracks) - 1 for tracks in holders.values())
    peaks, covered = int((truth.partial >= 0).sum()), sum(size for _, _, size in runs)
    return Faults(len(note), len(note) - len(holders), breaks, jumps, slips, peaks, covered)


def sum_faults(faults: list[Faults]) -> Faults:
    """The faults of many pairs."""
    return Faults(*map(sum, zip(*faults, strict=True)))
