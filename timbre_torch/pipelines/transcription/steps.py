"""Steps of pitch inside a decoded note, where a slur was too smooth for the network."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

__all__: list[str] = []

_PLATEAU_FRAMES = 17  # a cycle of vibrato
_MAX_SPREAD, _MIN_CONFIDENCE = 0.25, 0.6  # of a plateau; semitones from its mean
_MIN_STEP = 0.8
_OCTAVE_ERRORS = np.array([12, 19, 24])


def pitch_steps(midi: np.ndarray, confidence: np.ndarray) -> list[int]:
    """The frames at which `midi` (time,) goes from one steady pitch to another."""
    if len(midi) < 2 * _PLATEAU_FRAMES or np.ptp(midi) < _MIN_STEP:
        return []
    windows = sliding_window_view(midi, _PLATEAU_FRAMES)
    is_heard = sliding_window_view(confidence, _PLATEAU_FRAMES).mean(1) > _MIN_CONFIDENCE
    steady = np.flatnonzero(is_heard & (windows.std(1) < _MAX_SPREAD))
    if not len(steady):
        return []
    plateaus = np.split(steady, np.flatnonzero(np.diff(steady) > 1) + 1)
    steps = []
    for earlier, later in pairwise(plateaus):
        before = windows[earlier[-_PLATEAU_FRAMES:]].mean()
        after = windows[later[:_PLATEAU_FRAMES]].mean()
        interval = abs(after - before)
        if interval > _MIN_STEP and abs(interval - _OCTAVE_ERRORS).min() > 0.5:
            first = earlier[-1] + _PLATEAU_FRAMES // 2
            between = midi[first : later[0] + _PLATEAU_FRAMES // 2]
            steps.append(int(first + (abs(between - before) < abs(between - after)).sum()))
    # Two steps in quick succession are a glide's.
    return [step for last, step in pairwise([0, *steps]) if step - last >= _PLATEAU_FRAMES // 2]
