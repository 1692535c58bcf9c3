"""Pitch estimation, and the conversions between Hz and MIDI numbers.

- `yin`: YIN, frame by frame. `note`: one pitch for a whole note, by a vote among YIN's answers.
- `tracker`: `track_pitch`, which is robust to noise and rooms. A network (`salience`) scores each
  pitch in log-frequency `spectra`, an HMM decodes the scores, and the harmonics make it exact.
- `corrections`: octave errors, outliers and gaps in a contour.
"""

import math
from typing import TypeVar

import numpy as np
from torch import Tensor

__all__: list[str] = []

Pitch = TypeVar("Pitch", float, Tensor, np.ndarray)


def midi_to_hz(midi: Pitch) -> Pitch:
    """The frequency of a MIDI note number in equal temperament: 69 is 440 Hz."""
    return 440.0 * 2 ** ((midi - 69) / 12)


def hz_to_midi(f0_hz: float) -> float:
    """The fractional MIDI note number of a frequency."""
    return 69 + 12 * math.log2(f0_hz / 440)
