"""Linking spectral peaks into partials."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    expand_to_batch,
    expand_to_fit,
    shape_error,
    to_builtin,
    unwrap_numpy_scalars,
)
from timbre_torch.errors import require
from timbre_torch.features.batches import as_record
from timbre_torch.features.peaks import HOP_SECONDS, Peaks
from timbre_torch.inference.logspace import accumulation_dtype
from timbre_torch.kernels.cpu.partials.limits import SearchLimits
from timbre_torch.models.partials import exhaustive
from timbre_torch.models.partials.criterion import Criterion
from timbre_torch.models.partials.mending import Tracks, mend_tracks
from timbre_torch.models.settings import settings_of
from timbre_torch.models.synthesis.partials import Partials

__all__ = ["GreedyTracker", "PartialTracker"]

_JOB_FRAMES = 128
_MAX_PEAKS = 1 << 15  # links are int16
_NO_LIMIT = 1 << 40
_MAX_CROSSING_SECONDS = 1.5
_HARD_LIMITS = ("max_tracks", "max_crossings", "max_slope_hz")
_USUAL_WINDOW_SECONDS = 0.046
_SWEEP_BINS = 12  # a partial that passes more within one window leaves no clear peak


class GreedyTracker(nn.Module):
    """The baseline, after McAulay and Quatieri: each peak goes on to the nearest in frequency.

    Args:
        num_frames: The shortest partial, in frames.
        max_slope_hz, max_relative_slope: A partial moves in a second by at most the first, plus the
            second times its frequency. None is the steepest sweep that the peaks' window can show.

    >>> hz = torch.tensor([[400.0], [401], [402]])
    >>> GreedyTracker(num_frames=3)(Peaks(hz, torch.ones(3, 1))).frequency_hz
    tensor([400., 401., 402.])
    """

    @unwrap_numpy_scalars
    def __init__(
        self,
        *,
        num_frames: int = 5,
        max_slope_hz: float | None = None,
        max_relative_slope: float = 1.0,
    ) -> None:
        super().__init__()
        require(3 <= num_frames <= 64, f"num_frames must be from 3 to 64, not {num_frames}")
        fits = (max_slope_hz is None or max_slope_hz > 0) and max_relative_slope >= 0
        require(fits, "max_slope_hz must be positive, and max_relative_slope must not be negative")
        self.num_frames, self.max_slope_hz = num_frames, max_slope_hz
        self.max_relative_slope = max_relative_slope

    @torch.no_grad()
    def forward(self, peaks: Peaks) -> Any:
        """Link peaks into partials. The search runs on the CPU, and passes no gradient.

        Args:
            peaks: Of one sound (time, peaks), or of a batch (batch, time, peaks). NaN is no peak.

        Returns:
            The `Partials` on the device of the peaks, or a list of them for a batch.
        """
        peaks = _as_peaks(peaks)
        hz, amplitude, phase, hop_seconds, _ = peaks
        if hz.ndim == 3:
            return [self(_row(peaks, row)) for row in range(len(hz))]
        grid = _sort_by_frequency(hz, amplitude, phase)
        links = np.full(hz.shape, -1, np.int16)
        if len(hz) >= self.num_frames:
            links = self._link(grid, peaks)
        lengths, frames, values = self._tracks(grid, links, peaks)
        chosen = (torch.from_numpy(part).to(hz) for part in values)
        track = torch.repeat_interleave(torch.from_numpy(lengths)).to(hz.device)
        time = torch.from_numpy(frames).to(hz.device, accumulation_dtype(hz.device))
        partials = Partials(track, time.mul_(hop_seconds), *chosen)
        return partials._replace(phase=None) if phase is None else partials

    def _link(self, grid: list[np.ndarray], peaks: Peaks) -> np.ndarray:
        from timbre_torch.kernels.cpu.partials.tracks import nearest_links

        return nearest_links(grid[0], *self._step_limits(peaks))

    def _tracks(self, grid: list[np.ndarray], links: np.ndarray, peaks: Peaks) -> Tracks:
        from timbre_torch.kernels.cpu.partials.tracks import linked_tracks

        points, lengths = linked_tracks(links, self.num_frames)
        return Tracks(lengths, points // links.shape[1], [part.ravel()[points] for part in grid])

    def _step_limits(self, peaks: Peaks) -> tuple[float, float]:
        """The most that a partial moves in a hop: in Hz, and as a share of its frequency."""
        window = _USUAL_WINDOW_SECONDS if peaks.window_seconds is None else peaks.window_seconds
        slope = self.max_slope_hz or _SWEEP_BINS / float(window) ** 2
        return slope * peaks.hop_seconds, min(self.max_relative_slope * peaks.hop_seconds, 0.9)


class PartialTracker(GreedyTracker):
    """The combinatorial HMM: the tracks whose slopes change least, on a window of `num_frames`.

    The five parameters of eq. 1 are learnt as logarithms. The sigmas are for a hop of 5.8 ms, and
    grow with its square. The search runs on the CPU.

    Args:
        mu: Each of a spurious peak's two scores falls to this as it comes into line with others.
        sigma_f, sigma_a: How far a partial's frequency (in Hz) and relative amplitude may bend.
        sigma_fn, sigma_an: The same two scales, within which spurious peaks count as in line.
        num_frames, max_slope_hz, max_relative_slope: As for `GreedyTracker`.
        max_tracks, max_crossings: In a window, and between two frames. None is no limit.
        gate: Peaks whose slopes differ by more than `gate` times `sigma_f` are not compared.
        beam: How many sets of tracks to keep in a group of peaks. None is the paper's Viterbi over
            every state, for at most five peaks a frame.
        normalise: Whether transitions are normalised, as in the paper. That forgives a bend
            wherever a track has no straighter way to go.
        join_crossings: Whether to carry partials through frames in which their peaks merge.
        mend: Whether to grow the tracks again, guided by stronger ones that move in proportion.
            That closes gaps of up to 58 ms and undoes jumps between sources. It needs the peaks'
            `window_seconds`. It is left out under `max_tracks`, `max_crossings` or `max_slope_hz`,
            which it could break.

    >>> hz = torch.tensor([[400.0, 442], [410, 432], [420, 422], [412, 430], [402, 440]])
    >>> PartialTracker()(Peaks(hz, torch.ones(5, 2))).frequency_hz.view(2, 5)
    tensor([[400., 410., 420., 430., 440.],
            [442., 432., 422., 412., 402.]])
    """

    @unwrap_numpy_scalars
    def __init__(
        self,
        *,
        mu: float = 0.57,
        sigma_f: float = 20.7,
        sigma_a: float = 8.1,
        sigma_fn: float = 19.2,
        sigma_an: float = 0.39,
        num_frames: int = 5,
        max_tracks: int | None = None,
        max_crossings: int | None = None,
        max_slope_hz: float | None = None,
        max_relative_slope: float = 1.0,
        gate: float | None = 1.5,
        beam: int | None = 8,
        normalise: bool = False,
        join_crossings: bool = True,
        mend: bool = True,
    ) -> None:
        settings = settings_of(locals())
        super().__init__(
            num_frames=num_frames, max_slope_hz=max_slope_hz, max_relative_slope=max_relative_slope
        )
        self.settings: dict[str, Any] = settings
        require(0 < mu < 1, f"mu must be between 0 and 1, not {mu}")
        for name in (*Criterion._fields[1:], "max_tracks", "gate", "beam"):
            value = settings[name]
            require(value is None or value > 0, f"{name} must be positive, not {value}")
        require((max_crossings or 0) >= 0, "max_crossings must not be negative")
        self.mu_logit = nn.Parameter(torch.tensor(mu).logit())
        self.log_sigmas = nn.Parameter(torch.tensor([sigma_f, sigma_a, sigma_fn, sigma_an]).log())

    @unwrap_numpy_scalars
    def criterion(self, hop_seconds: float = HOP_SECONDS) -> Criterion:
        """The parameters of eq. 1.

        Args:
            hop_seconds: The time between frames, to which the sigmas are scaled.

        Returns:
            `mu`, `sigma_f`, `sigma_a`, `sigma_fn` and `sigma_an`, as scalars with gradients.

        >>> round(PartialTracker(sigma_f=10).criterion().sigma_f.item(), 3)
        10.0
        """
        sigmas = self.log_sigmas.exp() * (hop_seconds / HOP_SECONDS) ** 2
        return Criterion(self.mu_logit.sigmoid(), *sigmas)

    def log_odds(
        self, frequency_hz: ArrayLike, amplitude: ArrayLike, hop_seconds: float = HOP_SECONDS
    ) -> Tensor:
        """Score chains of peaks by eq. 1. Training goes through this.

        Args:
            frequency_hz: (..., frames), with three frames or more.
            amplitude: (..., frames), linear.
            hop_seconds: The time between frames.

        Returns:
            The log odds (...) that each chain is a partial and not spurious; NaN for one that
            lacks a peak.

        >>> straight_and_bent = torch.tensor([[400.0, 410, 420], [400, 460, 420]])
        >>> PartialTracker().log_odds(straight_and_bent, torch.ones(2, 3)) > 0
        tensor([ True, False])
        """
        hz = as_floats("frequency_hz", frequency_hz, self.log_sigmas.device)
        amplitude = as_floats("amplitude", amplitude, self.log_sigmas.device)
        if hz.ndim == 0 or hz.shape[-1] < 3:
            raise shape_error("frequency_hz", hz, "(..., frames), with three frames or more")
        amplitude = expand_to_fit("amplitude", amplitude, hz.shape, "frequency_hz")
        # A missing peak gets a stand-in, or its NaN would reach the parameters' gradients.
        present = ~(hz.isnan() | amplitude.isnan())
        triples = (values.where(present, 1).unfold(-1, 3, 1) for values in (hz, amplitude))
        track, spurious = self.criterion(hop_seconds).log_scores(*triples)
        return (track - spurious).sum(-1).where(present.all(-1), torch.nan)

    def _search_limits(self, peaks: Peaks, sigma_f: float) -> SearchLimits:
        given = self.settings
        max_tracks = given["max_tracks"] or _NO_LIMIT
        max_crossings = _NO_LIMIT if given["max_crossings"] is None else given["max_crossings"]
        max_bend = (given["gate"] or math.inf) * sigma_f
        limits = self.num_frames, max_tracks, max_crossings, *self._step_limits(peaks), max_bend
        return SearchLimits(*limits, normalise=given["normalise"], beam=given["beam"] or 0)

    def _votes(self, hz: np.ndarray, amplitude: np.ndarray, peaks: Peaks) -> np.ndarray:
        """(windows, steps, peaks): where each window's tracks lead."""
        from timbre_torch.kernels.cpu.jit import run_jobs
        from timbre_torch.kernels.cpu.partials.beam import vote

        criterion = Criterion(*(x.item() for x in self.criterion(peaks.hop_seconds)))
        limits, frames = self._search_limits(peaks, criterion.sigma_f), self.num_frames
        votes = np.full((len(hz) - frames + 1, frames - 1, hz.shape[1]), -1, np.int16)

        def search(first: int) -> None:
            job = slice(first, first + _JOB_FRAMES + frames - 1)
            own = np.stack([hz[job], amplitude[job]], dtype=float)
            vote(own, np.array(criterion), limits, limits.normalise or None, votes[first:])

        if limits.beam:
            run_jobs(search, range(0, len(votes), _JOB_FRAMES))
            return votes
        for first, own in enumerate(votes):
            window = np.stack([hz[first : first + frames], amplitude[first : first + frames]])
            window_hz, window_amplitude = torch.from_numpy(window).double()
            paths = exhaustive.best_tracks(window_hz, window_amplitude, criterion, limits)
            for path in paths.numpy():
                own[np.arange(frames - 1), path[:-1]] = path[1:]
        return votes

    def _link(self, grid: list[np.ndarray], peaks: Peaks) -> np.ndarray:
        from timbre_torch.kernels.cpu.partials import crossings
        from timbre_torch.kernels.cpu.partials.tracks import backward_links, merge_votes

        hop = peaks.hop_seconds
        links = merge_votes(self._votes(grid[0], grid[1], peaks))
        joins = self.settings["join_crossings"] and self.settings["max_crossings"] != 0
        if joins and peaks.window_seconds is not None:
            resolution_hz = crossings.RESOLVED_BINS / float(peaks.window_seconds)
            linked = crossings.LinkedPeaks._make([*grid, links, backward_links(links)])
            crossings.join_crossings(linked, resolution_hz, round(_MAX_CROSSING_SECONDS / hop), hop)
        return links

    def _tracks(self, grid: list[np.ndarray], links: np.ndarray, peaks: Peaks) -> Tracks:
        limited = any(self.settings[name] is not None for name in _HARD_LIMITS)
        if not self.settings.get("mend") or limited or peaks.window_seconds is None:
            return super()._tracks(grid, links, peaks)
        return mend_tracks(grid, links, peaks, self.num_frames)


def _as_peaks(peaks: Peaks) -> Peaks:
    """With tensors of at least float32 and of one shape, and a window for each sound of a batch."""
    shapes = {"frequency_hz": "time peaks", "amplitude": "time peaks"}
    peaks = as_record(peaks, shapes if peaks.phase is None else shapes | {"phase": "time peaks"})
    hz, window = peaks.frequency_hz, peaks.window_seconds
    if not 0 < hz.shape[-1] < _MAX_PEAKS:
        raise shape_error("frequency_hz", hz, f"(time, peaks), with under {_MAX_PEAKS} peaks")
    if window is not None and not isinstance(window, float):
        window = as_floats("window_seconds", window)
        windows = expand_to_batch("window_seconds", window, hz.shape[:-2].numel())
        window = windows if hz.ndim == 3 else windows[0]
    return peaks._replace(hop_seconds=to_builtin(peaks.hop_seconds), window_seconds=window)


def _row(peaks: Peaks, row: int) -> Peaks:
    """One sound of a batch."""
    return Peaks._make(field[row] if isinstance(field, Tensor) else field for field in peaks)


def _sort_by_frequency(hz: Tensor, amplitude: Tensor, phase: Tensor | None) -> list[np.ndarray]:
    """Copies of the three, with each frame's peaks by rising frequency and then NaN."""
    hz = hz.where((amplitude > 0) & (hz >= 0) & (hz + amplitude).isfinite(), torch.nan)
    parts = [part.numpy(force=True) for part in (hz, amplitude, hz * 0 if phase is None else phase)]
    keys = parts[0]
    in_order = ((keys[:, 1:] >= keys[:, :-1]) | np.isnan(keys[:, 1:])).all()
    if not in_order:
        order = keys.argsort(1)
        parts = [np.take_along_axis(part, order, 1) for part in parts]
    return [np.ascontiguousarray(parts[0]), *(x.astype(keys.dtype, order="C") for x in parts[1:])]
