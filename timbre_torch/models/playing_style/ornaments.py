"""Which ornament a note has: vibrato, a trill, a tremolo or none."""

import math
from typing import NamedTuple

import numpy as np

from timbre_torch.features.curves import FRAME_RATE
from timbre_torch.features.tracking.refinement import smoothing_seconds
from timbre_torch.features.tracking.spectra import FRAME_RATE as TRACKER_RATE
from timbre_torch.models.playing_style.spans import Span
from timbre_torch.models.playing_style.waves import Search, find_wave

__all__: list[str] = []

_TREMOLO_CENTS = 250  # from a minor third, an alternation is a fingered tremolo
_VIBRATO = Search(
    np.arange(3, 11, 0.05),
    window_seconds=0.6,
    min_seconds=0.3,
    min_fit=0.65,
    min_amplitude=7,
    min_share=0.35,
    enough_seconds=0.35,
)
_FLUTTER = Search(
    np.arange(18, 46, 0.5),
    window_seconds=0.16,
    min_seconds=0.14,
    min_fit=0.4,
    min_amplitude=0.4,
    min_share=0.35,
    enough_seconds=1.0,
)
_PULSES = Search(
    np.arange(3, 19, 0.1),
    window_seconds=0.5,
    min_seconds=0.35,
    min_fit=0.55,
    min_amplitude=1.5,
    min_share=0.5,
    enough_seconds=1.0,
)
_MIN_CYCLES, _SURE_CYCLES, _CLEAR_CENTS = 2, 3, 15  # a slight wobble must last longer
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
    if span.num_strokes > 1:
        pulses = find_wave(level_db, _PULSES)
        return Ornament("tremolo", span.num_strokes / seconds, depth_db=pulses and pulses.amplitude)
    vibrato = find_wave(cents, _VIBRATO)
    least_cycles = _MIN_CYCLES if vibrato and vibrato.amplitude > _CLEAR_CENTS else _SURE_CYCLES
    if vibrato and vibrato.rate_hz * seconds >= least_cycles:
        depth = vibrato.amplitude / _tracker_gain(vibrato.rate_hz, span.cents)
        return Ornament("vibrato", vibrato.rate_hz, depth)
    for search in (_FLUTTER, _PULSES) if span.cents > _FLUTTER_FROM_CENTS else (_PULSES,):
        if (wave := find_wave(level_db, search)) and wave.rate_hz * seconds >= _MIN_CYCLES:
            return Ornament("tremolo", wave.rate_hz, depth_db=wave.amplitude)
    return Ornament()


def _tracker_gain(rate_hz: float, cents: float) -> float:
    """How much of a vibrato the tracker's window and the interpolation of its frames leave."""
    window = smoothing_seconds(440 * 2 ** ((cents - 6900) / 1200))
    return (
        math.exp(-2 * (math.pi * rate_hz * window) ** 2)
        * np.sinc(rate_hz / TRACKER_RATE).item() ** 2
    )
