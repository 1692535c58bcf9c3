"""The paper's HMM on one window, with every state spelt out. It suits a handful of peaks a frame.

A state pairs J peaks of one frame with J of the next, and the rest are spurious. That is the
paper's pair of index vectors, less the naming of the tracks.
"""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.errors import require
from timbre_torch.features.batches import length_mask
from timbre_torch.inference import hmm_viterbi
from timbre_torch.inference.logspace import logsumexp
from timbre_torch.kernels.cpu.partials.limits import SearchLimits
from timbre_torch.models.partials.criterion import Criterion

__all__: list[str] = []

_MAX_PEAKS = 5

ByFrame = list[Tensor]
"""For each frame, a value (peaks,) for each of its peaks."""


def best_tracks(
    hz: Tensor, amplitude: Tensor, criterion: Criterion, limits: SearchLimits
) -> Tensor:
    """Peak numbers (tracks, frames) for a window's peaks (frames, width), each row ending in NaN.

    Viterbi finds the best path for each number of tracks. Normalised transitions cannot compare
    those, for no tracks at all is then certain, so the product of the scores g decides.
    """
    frequencies = [row[row.isfinite()] for row in hz]
    amplitudes = [row[: len(own)] for row, own in zip(amplitude, frequencies, strict=True)]
    most = max(map(len, frequencies))
    few = most <= _MAX_PEAKS
    require(few, f"the exhaustive search takes at most {_MAX_PEAKS} peaks a frame, not {most}")
    counts = range(min(*map(len, frequencies), limits.max_tracks) + 1)
    found = [_viterbi(frequencies, amplitudes, count, criterion, limits) for count in counts]
    return max(found, key=lambda result: result[0])[1]


def _viterbi(
    hz: ByFrame, amplitude: ByFrame, count: int, criterion: Criterion, limits: SearchLimits
) -> tuple[float, Tensor]:
    """The summed log g of the best path with `count` tracks, and its tracks."""
    states = [_states(earlier, later, count, limits) for earlier, later in itertools.pairwise(hz)]
    size, device = max(map(len, states)), hz[0].device
    if not min(map(len, states)):
        return -torch.inf, states[0][:0, 0]
    tables = []
    for k, (before, after) in enumerate(itertools.pairwise(states)):
        onward, log_g = _successors(hz[k : k + 3], amplitude[k : k + 3], before, criterion, limits)
        # A successor is the next state whose first peaks are this one's second, in their order.
        order = before[:, 1].argsort(1)
        follows = (before[:, 1].gather(1, order)[:, None] == after[:, 0]).all(2)
        digits = (len(hz[k + 2]) + 1) ** torch.arange(count, device=device)
        wanted = (digits[order][:, None] * (after[:, 1] + 1)).sum(2)
        chosen = log_g.gather(1, torch.searchsorted(((onward + 1) * digits).sum(1), wanted))
        chosen = chosen.where(follows, -torch.inf)
        table = torch.stack([chosen, chosen - logsumexp(log_g, 1)[:, None]])
        tables.append(F.pad(table, (0, size - len(after), 0, size - len(before)), value=-torch.inf))
    log_g, log_alpha = torch.stack(tables, 1)
    sizes = torch.tensor([len(own) for own in states], device=device)
    frames = length_mask(sizes, size).to(log_g).log()
    path = hmm_viterbi(frames[0], log_alpha if limits.normalise else log_g, frames).path
    if path[0] < 0:
        return -torch.inf, states[0][:0, 0]
    columns = [states[0][path[0], 0]]
    for own, index in zip(states, path, strict=True):
        columns.append(own[index, 1][torch.searchsorted(own[index, 0], columns[-1])])
    steps = log_g[torch.arange(len(tables), device=device), path[:-1], path[1:]]
    return steps.sum().item(), torch.stack(columns, 1)


def _within_step(earlier: Tensor, later: Tensor, limits: SearchLimits) -> Tensor:
    return (later - earlier).abs() <= limits.max_step + limits.max_relative_step * earlier


def _states(earlier: Tensor, later: Tensor, count: int, limits: SearchLimits) -> Tensor:
    """(states, 2, count): rising peaks of the `earlier` frame, and their `later` partners."""
    pairs = [
        (first, second)
        for second in itertools.permutations(range(len(later)), count)
        if sum(a > b for a, b in itertools.combinations(second, 2)) <= limits.max_crossings
        for first in itertools.combinations(range(len(earlier)), count)
    ]
    states = torch.tensor(pairs, dtype=torch.long, device=earlier.device)
    return states[_within_step(earlier[states[:, 0]], later[states[:, 1]], limits).all(1)]


def _successors(
    hz: ByFrame, amplitude: ByFrame, states: Tensor, criterion: Criterion, limits: SearchLimits
) -> tuple[Tensor, Tensor]:
    """Each way (ways, tracks) to go on to the third frame's peaks or to end (-1); and its log g
    from each state (states, ways)."""
    hz_triples = torch.stack(torch.meshgrid(*hz, indexing="ij"), -1)
    amplitude_triples = torch.stack(torch.meshgrid(*amplitude, indexing="ij"), -1)
    track, spurious = criterion.log_scores(hz_triples, amplitude_triples)
    bend = hz_triples.diff(2)[..., 0].abs()
    near = _within_step(hz_triples[..., :2], hz_triples[..., 1:], limits).all(-1)
    allowed = near & (bend <= limits.max_bend)
    count, size = states.shape[2], len(hz[2])
    choices = itertools.product(range(-1, size), repeat=count)
    ways = [way[::-1] for way in choices if all(way.count(peak) == 1 for peak in way if peak >= 0)]
    onward = torch.tensor(ways, dtype=torch.long, device=states.device)

    # A spurious peak is judged with the two earlier spurious peaks that are most in line with it.
    earliest = _unused_peaks(states[:, 0], len(hz[0]))
    middle = _unused_peaks(states[:, 1], len(hz[1]))
    usable = (earliest[:, :, None] & middle[:, None])[..., None] & allowed
    options = F.pad(bend.where(usable, torch.inf).flatten(1, 2), (0, 0, 1, 0), value=torch.inf)
    alone = F.pad(spurious.flatten(0, 1), (0, 0, 1, 0)).gather(0, options.argmin(1))
    links = F.pad(track.where(allowed, -torch.inf)[states[:, 0], states[:, 1]], (0, 1))
    on_tracks = links[:, torch.arange(count, device=states.device), onward].sum(2)
    return onward, on_tracks + alone @ _unused_peaks(onward, size).to(alone).T


def _unused_peaks(chosen: Tensor, size: int) -> Tensor:
    """(rows, size): true for the peaks that are not among a row's `chosen` (rows, tracks)."""
    return (chosen[..., None] != torch.arange(size, device=chosen.device)).all(1)
