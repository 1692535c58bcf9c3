"""The figures of docs/evaluation/links.md: python -m benchmarks.links."""

import argparse
import itertools
import time

import numpy as np
import torch

from benchmarks.command import corpora
from benchmarks.link_faults import Faults, Truth, count_faults, sum_faults, truth_of
from benchmarks.note_pairs import RATE, SPLITS, Pair, pairs
from timbre_torch.features import Peaks, spectral_peaks
from timbre_torch.models import GreedyTracker, Partials, PartialTracker

# By window, where None is the choice of `spectral_peaks`: what `best_greedy` finds.
_BASELINES = {
    None: GreedyTracker(max_slope_hz=1500.0, max_relative_slope=4.0),
    0.046: GreedyTracker(max_slope_hz=6000.0, max_relative_slope=4.0),
}
_GREEDY_SLOPES_HZ, _GREEDY_RELATIVE_SLOPES = (1500.0, 6000.0, 24000.0), (0.5, 2.0, 4.0, 8.0)
_HEADER = (
    "| | tracks a partial | breaks | jumps | slips | lost | faults | of greedy's (worst pair) "
    "| covered | made up | seconds |"
)

Cases = list[tuple[Pair, Truth]]


class MendedGreedy(PartialTracker):
    """Greedy links, mended as the HMM's are. It shows what each of the two stages is worth."""

    def __init__(self, greedy: GreedyTracker) -> None:
        super().__init__()
        self.greedy = greedy

    def _link(self, grid: list[np.ndarray], peaks: Peaks) -> np.ndarray:
        return self.greedy._link(grid, peaks)


def cases(mixtures: list[Pair], window_seconds: float | None) -> Cases:
    """The mixtures with their peaks under a window, and those peaks' labels."""
    if window_seconds is not None:
        mixtures = [
            pair._replace(peaks=spectral_peaks(pair.waveform, RATE, window_seconds=window_seconds))
            for pair in mixtures
        ]
    return [(pair, truth_of(pair)) for pair in mixtures]


def best_greedy(development: Cases) -> GreedyTracker:
    """The baseline, with the limits on slopes that give it the fewest faults."""

    def faults(tracker: GreedyTracker) -> int:
        return sum(count_faults(tracker(pair.peaks), pair, own).total for pair, own in development)

    grid = itertools.product(_GREEDY_SLOPES_HZ, _GREEDY_RELATIVE_SLOPES)
    trackers = [GreedyTracker(max_slope_hz=hz, max_relative_slope=share) for hz, share in grid]
    return min([GreedyTracker(), *trackers], key=faults)


def compare(scored: Cases, greedy: GreedyTracker) -> None:
    """Print a table with a row for each tracker."""
    trackers = {
        "greedy": greedy,
        "HMM, `mend=False`": PartialTracker(mend=False),
        "HMM, mended (default)": PartialTracker(),
        "greedy, mended": MendedGreedy(greedy),
    }
    print(f"{len(scored)} pairs, {sum(len(truth.note) for _, truth in scored)} true partials")
    print(_HEADER)
    baseline: list[Faults] = []
    for name, tracker in trackers.items():
        tracker(scored[0][0].peaks)  # loads the kernels
        start = time.process_time()
        found = [tracker(pair.peaks) for pair, _ in scored]
        seconds = time.process_time() - start
        each = [count_faults(own, *case) for own, case in zip(found, scored, strict=True)]
        baseline = baseline or each
        faults = sum_faults(each)
        made_up = sum(
            _count_interpolated(own, pair.peaks)
            for own, (pair, _) in zip(found, scored, strict=True)
        )
        counts = faults.breaks, faults.jumps, faults.slips, faults.lost, faults.total
        cells = [name, f"{faults.tracks_per_partial:.2f}", *(f"{count:,}" for count in counts)]
        cells += [_ratio(each, baseline), f"{faults.coverage:.1%}"]
        cells += [f"{made_up / sum(len(own.track) for own in found):.1%}", f"{seconds:.1f}"]
        print("|", " | ".join(cells), "|", flush=True)


def _count_interpolated(partials: Partials, peaks: Peaks) -> int:
    """How many points are no peak."""
    frame = (partials.time_seconds / peaks.hop_seconds).round().long()
    return int((peaks.frequency_hz[frame] != partials.frequency_hz[:, None]).all(1).sum())


def _ratio(faults: list[Faults], baseline: list[Faults]) -> str:
    """The faults over the baseline's: in all, and on the pair where that is highest."""
    ours, theirs = (torch.tensor([x.total for x in each]) for each in (faults, baseline))
    return f"{ours.sum() / theirs.sum():.2f} ({(ours / theirs.clamp_min(1)).max():.2f})"


def main() -> None:
    """Score the splits that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("splits", nargs="*", default=SPLITS, help=", ".join(SPLITS))
    parser.add_argument("--window", type=float, choices=[0.046], help="in seconds, for all pairs")
    parser.add_argument("--tune", action="store_true", help="search for the baseline's settings")
    options = parser.parse_args()
    if not set(options.splits) <= set(SPLITS):
        parser.error(f"the splits are {', '.join(SPLITS)}")
    greedy = _BASELINES[options.window]
    if options.tune:
        greedy = best_greedy(cases(pairs(corpora(), "development"), options.window))
    print(f"{greedy.max_slope_hz=}, {greedy.max_relative_slope=}")
    for split in options.splits:
        print(f"\n{split}")
        compare(cases(pairs(corpora(), split), options.window), greedy)


if __name__ == "__main__":
    main()
