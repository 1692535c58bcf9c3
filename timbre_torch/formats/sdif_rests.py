"""Where a partial of an SDIF stream falls silent, to return later under the same index.

The standard ends a partial at the first frame that lacks it. But some programs give each partial
its own times, so that most frames lack it, and some leave out the frames of a silence.
"""

import numpy as np

__all__: list[str] = []

_RARE = 0.1  # the share of steps that skip frames, under which all partials share their frames
_SKIP_STEPS, _SKIP_RATIO = 2, 1.5  # a skip stands out by this ratio from so many steps each side
_HOLE_STEPS, _HOLE_RATIO, _HOLE_SECONDS = 4, 4.0, 0.05  # the same for a hole, and its least length
_REGULAR = 0.95  # the share of an analysis's steps that are about one hop


class Steps:
    """The steps from each point to the next. Each method gives a mask (points - 1,) of rests.

    Args:
        time: (points,) in seconds, one index after another.
        born: (points,), true at the first point of each index.
    """

    def __init__(self, time: np.ndarray, born: np.ndarray) -> None:
        self.time, self.seconds, self.linked = time, np.diff(time), ~born[1:]

    def usual_seconds(self) -> float:
        """The median step within an index."""
        return float(np.median(self.seconds[self.linked])) if self.linked.any() else 0.0

    def across(self, frame_times: np.ndarray) -> np.ndarray:
        """The steps that pass over any of the sorted `frame_times`."""
        before_end = frame_times.searchsorted(self.time[1:], "left")
        return self.linked & (before_end > frame_times.searchsorted(self.time[:-1], "right"))

    def rare_skips(self, frame_times: np.ndarray) -> np.ndarray:
        """The steps over frames that lack the index, if the partials share their frames."""
        skips = self.across(frame_times)
        return skips & (skips.sum() < _RARE * self.linked.sum())

    def clear_skips(self, frame_times: np.ndarray) -> np.ndarray:
        """Those steps, however many, where the index is in every frame before and after."""
        skips = self.across(frame_times)
        return skips & self._stands_out(self.linked & ~skips, _SKIP_STEPS, _SKIP_RATIO)

    def holes(self) -> np.ndarray:
        """The long steps among points that otherwise come at a steady hop."""
        hop = self.usual_seconds()
        is_usual = self.linked & (np.abs(self.seconds - hop) <= hop / 2)
        holes = self.linked & (self.seconds >= _HOLE_SECONDS)
        holes &= self._stands_out(is_usual, _HOLE_STEPS, _HOLE_RATIO)
        # Breakpoints that were thinned out have steps of all lengths, and glide through them.
        return holes & (is_usual.sum() >= _REGULAR * (self.linked & ~holes).sum())

    def _stands_out(self, is_plain: np.ndarray, count: int, ratio: float) -> np.ndarray:
        """The steps with `count` plain ones on each side, all shorter by `ratio`."""
        plain = np.pad(np.where(is_plain, self.seconds, np.inf), count, constant_values=np.inf)
        stands_out = np.ones(len(self.seconds), bool)
        for shift in range(2 * count + 1):
            if shift != count:
                stands_out &= self.seconds > ratio * plain[shift : shift + len(self.seconds)]
        return stands_out
