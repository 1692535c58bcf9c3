"""Which ornament a note has: vibrato, a trill, a tremolo or none."""

import math
from typing import NamedTuple

import numpy as np

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.features.tracking.refinement import smoothing_seconds
from timbre_torch.features.tracking.spectra import FRAME_RATE as TRACKER_RATE
from timbre_torch.pipelines.description.spans import Span
from timbre_torch.pipelines.description.waves import (
    FLUTTER,
    PULSES,
    VIBRATO,
    Search,
    Wave,
    find_wave,
)

__all__: list[str] = []

_TREMOLO_CENTS = 250  # from a minor third, an alternation is a fingered tremolo
_CLEAR_CYCLES, _SLIGHT_CYCLES, _PULSE_CYCLES = 2, 3, 4  # the fewest in a note
_CLEAR_CENTS, _DEEP_DB = 15, 4.5  # a flute's vibrato swings its loudness by less
_FLUTTER_FROM_CENTS = 3000  # a lower tone's own periods ripple its loudness


class Ornament(NamedTuple):
    """The fields of `PlayedNote` that tell its ornament."""

    ornament: str = "steady"
    rate_hz: float | None = None
    depth_cents: float | None = None
    interval_cents: float | None = None
    depth_db: float | None = None


def ornament_of(span: Span, cents: np.ndarray, level_db: np.ndarray) -> Ornament:
    """That of a note, from its own frames of pitch and of loudness."""
    if found := span.alternation:
        kind = "tremolo" if found.interval_cents >= _TREMOLO_CENTS else "trill"
        return Ornament(kind, found.rate_hz, interval_cents=found.interval_cents)
    seconds = len(cents) / FRAME_RATE

    def lasting(curve: np.ndarray, search: Search, cycles: float) -> Wave | None:
        wave = find_wave(curve, search)
        return wave if wave and wave.rate_hz * seconds >= cycles else None

    pulses = lasting(level_db, PULSES, _PULSE_CYCLES)
    if span.num_strokes > 1 and not pulses:
        return Ornament("tremolo", span.num_strokes / seconds)
    if vibrato := lasting(cents, VIBRATO, _CLEAR_CYCLES):
        is_hidden = pulses and pulses.amplitude >= _DEEP_DB
        is_sure = vibrato.rate_hz * seconds >= _SLIGHT_CYCLES and not is_hidden
        if vibrato.amplitude >= _CLEAR_CENTS or is_sure:
            depth = vibrato.amplitude / _tracker_gain(vibrato.rate_hz, span.cents)
            return Ornament("vibrato", vibrato.rate_hz, depth)
    flutter = span.cents > _FLUTTER_FROM_CENTS and lasting(level_db, FLUTTER, _SLIGHT_CYCLES)
    if wave := pulses or flutter:
        return Ornament("tremolo", wave.rate_hz, depth_db=wave.amplitude)
    return Ornament()


def _tracker_gain(rate_hz: float, cents: float) -> float:
    """How much of a vibrato the tracker's window and the interpolation of its frames leave."""
    window = smoothing_seconds(440 * 2 ** ((cents - 6900) / 1200))
    return (
        math.exp(-2 * (math.pi * rate_hz * window) ** 2)
        * np.sinc(rate_hz / TRACKER_RATE).item() ** 2
    )
