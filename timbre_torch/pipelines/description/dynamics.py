"""How a note's loudness changes: swells, dips, crescendi and decays."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.pipelines.description.bends import smooth

__all__: list[str] = []

_SMOOTHING_SECONDS, _MIN_SECONDS = 0.3, 0.45
_ATTACK_SECONDS, _RELEASE_SECONDS, _MAX_EDGE_SHARE = 0.15, 0.25, 0.2
_PEAK_DB, _RANGE_DB = 0.5, 35
_MIN_CHANGE_DB, _MIN_CHANGE_SECONDS, _MIN_CHANGE_SHARE = 4, 0.2, 0.1


def find_dynamics(level_db: np.ndarray, tremolo_hz: float | None) -> tuple[str, float | None]:
    """One of swell, dip, crescendo, decay and level, and its size in dB, past the note's edges."""
    seconds = len(level_db) / FRAME_RATE
    if seconds < _MIN_SECONDS:
        return "level", None
    if tremolo_hz:  # its peaks carry the dynamics
        radius = math.ceil(FRAME_RATE / tremolo_hz / 2)
        padded = np.pad(level_db, radius, constant_values=np.nan)
        level_db = np.fmax.reduce(sliding_window_view(padded, 2 * radius + 1), 1)
    attack = round(FRAME_RATE * min(_ATTACK_SECONDS, _MAX_EDGE_SHARE * seconds))
    release = round(FRAME_RATE * min(_RELEASE_SECONDS, _MAX_EDGE_SHARE * seconds))
    body = smooth(level_db[attack:-release], min(_SMOOTHING_SECONDS, seconds / 4))
    body = body[np.isfinite(body)]
    if not len(body):
        return "level", None
    body = body.clip(body.max() - _RANGE_DB)
    min_frames = FRAME_RATE * max(_MIN_CHANGE_SECONDS, _MIN_CHANGE_SHARE * seconds)

    (sink, sink_frames), (recovery, recovery_frames) = _rise(-body), _rise(-body[::-1])
    is_deep = min(sink, recovery) >= max(_MIN_CHANGE_DB, np.ptp(body) / 2)
    if is_deep and max(sink_frames, recovery_frames) >= min_frames:
        return "dip", (sink + recovery) / 2

    (rise, rise_frames), (fall, fall_frames) = _rise(body), _rise(body[::-1])
    # The lesser side counts if its size and its duration compare with the other's.
    min_db = max(_MIN_CHANGE_DB, max(rise, fall) / 4)
    rises = rise >= min_db and rise_frames >= max(min_frames, fall_frames / 3)
    falls = fall >= min_db and fall_frames >= max(min_frames, rise_frames / 3)
    if rises and falls:
        return "swell", (rise + fall) / 2
    if rises or falls:
        return ("crescendo", rise) if rises else ("decay", fall)
    return "level", None


def _rise(level_db: np.ndarray) -> tuple[float, float]:
    """The rise in dB to the peak, and the frames that it takes at the pace of its middle."""
    peak = int(np.argmax(level_db >= level_db.max() - _PEAK_DB))
    rise = float(level_db.max() - level_db[: peak + 1].min())
    share_left = (level_db.max() - level_db[:peak]) / max(rise, 1e-6)
    return rise, float(np.sum((share_left > 0.1) & (share_left < 0.7))) / 0.6
