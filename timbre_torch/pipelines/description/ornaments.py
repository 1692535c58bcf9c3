"""Which ornament a note has: vibrato, a trill, a tremolo or none."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.features.pitch.spectra import FRAME_RATE as TRACKER_RATE
from timbre_torch.features.pitch.tracker import smoothing_seconds
from timbre_torch.features.vibrato import Sinusoid, SinusoidSearch, fit_sinusoid, log_window_gain

__all__: list[str] = []

VIBRATO = SinusoidSearch(
    np.arange(3, 11, 0.05),
    window_seconds=0.6,
    min_seconds=0.3,
    min_fit=0.65,
    min_amplitude=7,
    min_share=0.35,
    enough_seconds=0.35,
)
_FLUTTER = SinusoidSearch(
    np.arange(18, 46, 0.5),
    window_seconds=0.16,
    min_seconds=0.14,
    min_fit=0.4,
    min_amplitude=0.4,
    min_share=0.35,
    enough_seconds=1.0,
)
TREMOLO = SinusoidSearch(
    np.arange(3, 19, 0.1),
    window_seconds=0.5,
    min_seconds=0.35,
    min_fit=0.55,
    min_amplitude=1.5,
    min_share=0.5,
    enough_seconds=1.0,
)
_CLEAR_CYCLES, _SLIGHT_CYCLES, _TREMOLO_CYCLES = 2, 3, 4  # the fewest in a note
_CLEAR_CENTS, _DEEP_DB = 15, 4.5  # a flute's vibrato swings its loudness by less
_MIN_FLUTTER_PITCH_CENTS = 3000  # a lower tone's own periods ripple its loudness

# Trills. Each least move is tried, since a wide trill's plateaus wobble like a narrow trill.
_MIN_MOVE_CENTS = (30, 60, 120)
_MAX_MOVE_CENTS = 1000  # a wider leap is rather an octave error
_MIN_MOVES, _MAX_MOVE_SECONDS = 4, 0.2  # of one move with its plateau
_RETURN_SHARE = 0.45  # of a move: how near the next one must come to where it began
_HESITATION = 1.3  # median periods
_PLATEAU_MARGIN = 0.15  # of the interval, from either pitch
# A sinusoid spends half its time near its turns. The narrower a trill is, the longer it must.
_TRILL_CENTS, _TRILL_PLATEAU_SHARE = 70, 0.58
_NARROW_CENTS, _NARROW_PLATEAU_SHARE = 35, 0.68
_FINGERED_TREMOLO_CENTS = 250  # from a minor third


class Ornament(NamedTuple):
    """The fields of `PlayedNote` that tell its ornament."""

    ornament: str = "steady"
    rate_hz: float | None = None
    depth_cents: float | None = None
    interval_cents: float | None = None
    depth_db: float | None = None


class Trill(NamedTuple):
    """Frames in which the pitch alternates between two notes: a trill or a fingered tremolo."""

    start: int
    stop: int
    rate_hz: float
    """Of whole cycles."""
    low_cents: float
    interval_cents: float

    def ornament(self) -> Ornament:
        """That of the note which it makes."""
        kind = "tremolo" if self.interval_cents >= _FINGERED_TREMOLO_CENTS else "trill"
        return Ornament(kind, self.rate_hz, interval_cents=self.interval_cents)


def find_ornament(
    cents: np.ndarray, level_db: np.ndarray, pitch_cents: float, num_strokes: int
) -> Ornament:
    """The vibrato or tremolo of a note that is no `Trill`, from its own frames of both curves.

    `num_strokes` is the number of repeated notes that it was found as.
    """
    seconds = len(cents) / FRAME_RATE

    def fit(curve: np.ndarray, search: SinusoidSearch, min_cycles: float) -> Sinusoid | None:
        sinusoid = fit_sinusoid(curve, search)
        return sinusoid if sinusoid and sinusoid.rate_hz * seconds >= min_cycles else None

    tremolo = fit(level_db, TREMOLO, _TREMOLO_CYCLES)
    if num_strokes > 1 and not tremolo:
        return Ornament("tremolo", num_strokes / seconds)
    if vibrato := fit(cents, VIBRATO, _CLEAR_CYCLES):
        is_masked = tremolo and tremolo.amplitude >= _DEEP_DB
        is_sure = vibrato.rate_hz * seconds >= _SLIGHT_CYCLES and not is_masked
        if vibrato.amplitude >= _CLEAR_CENTS or is_sure:
            depth = vibrato.amplitude / _tracker_gain(vibrato.rate_hz, pitch_cents)
            return Ornament("vibrato", vibrato.rate_hz, depth)
    if not tremolo and pitch_cents > _MIN_FLUTTER_PITCH_CENTS:
        tremolo = fit(level_db, _FLUTTER, _SLIGHT_CYCLES)
    if tremolo:
        return Ornament("tremolo", tremolo.rate_hz, depth_db=tremolo.amplitude)
    return Ornament()


def _tracker_gain(rate_hz: float, pitch_cents: float) -> float:
    """How much of a vibrato the tracker's window and the interpolation of its frames leave."""
    sigma_seconds = smoothing_seconds(440 * 2 ** ((pitch_cents - 6900) / 1200))
    interpolation_gain = np.sinc(rate_hz / TRACKER_RATE).item() ** 2
    return math.exp(log_window_gain(rate_hz, sigma_seconds)) * interpolation_gain


def find_trills(cents: np.ndarray) -> Iterator[Trill]:
    """Those of a pitch curve (time,), some of them more than once. NaN is a missing value."""
    for min_move in _MIN_MOVE_CENTS:
        for turns in _alternating_runs(cents, _turning_points(cents, min_move)):
            if trill := _measure_trill(cents, turns):
                yield trill


def _measure_trill(cents: np.ndarray, turns: list[int]) -> Trill | None:
    """The trill that `turns` at these frames; None if it does not rest there, like a vibrato."""
    low, high = sorted(float(np.median(cents[turns[side::2]])) for side in (0, 1))
    middle, interval = (low + high) / 2, high - low
    own = cents[turns[0] : turns[-1] + 1]
    frames = np.flatnonzero(np.isfinite(own))
    crossings = frames[1:][np.diff(own[frames] > middle)]
    if len(crossings) < 3 or interval < _NARROW_CENTS:
        return None
    inner = own[crossings[0] : crossings[-1]]
    on_plateau = abs(inner[np.isfinite(inner)] - middle) / interval > 0.5 - _PLATEAU_MARGIN
    min_share = _TRILL_PLATEAU_SHARE if interval >= _TRILL_CENTS else _NARROW_PLATEAU_SHARE
    if on_plateau.mean() < min_share:
        return None
    periods = crossings[2:] - crossings[:-2]  # in whole frames, which their mean refines
    period = float(periods[periods <= _HESITATION * np.median(periods)].mean())
    start, stop = turns[0] + int(crossings[0]), turns[0] + int(crossings[-1])
    return Trill(start, stop, FRAME_RATE / period, low, interval)


def _turning_points(cents: np.ndarray, min_move: float) -> list[int]:
    """The frames of the peaks and troughs, in turn, that are `min_move` cents or more apart."""
    frames, values = np.flatnonzero(np.isfinite(cents)).tolist(), cents.tolist()
    turns, direction = frames[:1], 0
    for frame in frames:
        change = values[frame] - values[turns[-1]]
        if change * direction > 0:
            turns[-1] = frame
        elif abs(change) >= min_move:
            turns.append(frame)
            direction = 1 if change > 0 else -1
    return turns


def _alternating_runs(cents: np.ndarray, turns: list[int]) -> Iterator[list[int]]:
    """The runs of `turns` whose moves are quick, and each come back to where the last began."""
    heights = cents[turns]
    moves = abs(np.diff(heights))
    # A turn lies anywhere on its plateau, so a move is timed where it crosses its middle.
    times = [
        first + int(np.argmax(abs(cents[first : last + 1] - cents[first]) >= move / 2))
        for first, last, move in zip(turns, turns[1:], moves, strict=False)
    ]
    first = 0
    for index in range(1, len(moves) + 1):
        if index < len(moves):
            larger = max(moves[index - 1], moves[index])
            returns = abs(heights[index + 1] - heights[index - 1]) <= _RETURN_SHARE * larger
            is_quick = times[index] - times[index - 1] <= _MAX_MOVE_SECONDS * FRAME_RATE
            if returns and is_quick and larger <= _MAX_MOVE_CENTS:
                continue
        if index - first >= _MIN_MOVES:
            yield turns[first : index + 1]
        first = index
