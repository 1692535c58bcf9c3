"""How a note's loudness changes: swells, dips, crescendi and decays."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.pipelines.description.inflections import trend_of

__all__: list[str] = []

_LEVEL_SMOOTHING_SECONDS, _MIN_SECONDS = 0.3, 0.45
_ATTACK_SECONDS, _RELEASE_SECONDS, _EDGE_SHARE = 0.15, 0.25, 0.2
_CHANGE_DB, _PEAK_DB, _RANGE_DB = 4, 0.5, 35
_CHANGE_SECONDS, _CHANGE_SHARE = 0.2, 0.1


def dynamics_of(level_db: np.ndarray, tremolo_hz: float | None) -> tuple[str, float | None]:
    """One of swell, dip, crescendo, decay and level, and its size in dB, past the note's edges."""
    seconds = len(level_db) / FRAME_RATE
    if seconds < _MIN_SECONDS:
        return "level", None
    if tremolo_hz:  # its peaks carry the dynamics
        reach = math.ceil(FRAME_RATE / tremolo_hz / 2)
        padded = np.pad(level_db, reach, constant_values=np.nan)
        level_db = np.fmax.reduce(sliding_window_view(padded, 2 * reach + 1), 1)
    attack, release = (
        round(FRAME_RATE * min(edge, _EDGE_SHARE * seconds))
        for edge in (_ATTACK_SECONDS, _RELEASE_SECONDS)
    )
    body = trend_of(level_db[attack:-release], min(_LEVEL_SMOOTHING_SECONDS, seconds / 4))
    body = body[np.isfinite(body)]
    if not len(body):
        return "level", None
    body = body.clip(body.max() - _RANGE_DB)
    (rise, rise_frames), (fall, fall_frames) = _climb(body), _climb(body[::-1])
    least_frames = FRAME_RATE * max(_CHANGE_SECONDS, _CHANGE_SHARE * seconds)
    (sink, sink_frames), (recovery, recovery_frames) = _climb(-body), _climb(-body[::-1])
    is_deep = min(sink, recovery) >= max(_CHANGE_DB, np.ptp(body) / 2)
    if is_deep and max(sink_frames, recovery_frames) >= least_frames:
        return "dip", (sink + recovery) / 2
    # The lesser side counts if its size and its duration compare with the other's.
    least_db = max(_CHANGE_DB, max(rise, fall) / 4)
    rises = rise >= least_db and rise_frames >= max(least_frames, fall_frames / 3)
    falls = fall >= least_db and fall_frames >= max(least_frames, rise_frames / 3)
    if rises and falls:
        return "swell", (rise + fall) / 2
    if rises or falls:
        return ("crescendo", rise) if rises else ("decay", fall)
    return "level", None


def _climb(level_db: np.ndarray) -> tuple[float, float]:
    """The rise in dB to the peak, and the frames that it takes at the pace of its middle."""
    peak = int(np.argmax(level_db >= level_db.max() - _PEAK_DB))
    rise = float(level_db.max() - level_db[: peak + 1].min())
    under = (level_db.max() - level_db[:peak]) / max(rise, 1e-6)
    return rise, float(np.sum((under > 0.1) & (under < 0.7))) / 0.6
