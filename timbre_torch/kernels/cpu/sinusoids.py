"""The CPU twin of `models.synthesis.oscillator`, and the fitting of tracks to a waveform.

Time is in samples, and phase in cycles.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.elementary import rint
from timbre_torch.kernels.cpu.jit import Array, helper, lean_kernel, subroutine
from timbre_torch.kernels.cpu.simd import VECTOR_BYTES

__all__: list[str] = []

_BLOCK = 512  # samples, after which the phase is worked out afresh in float64
_LANES = np.arange(VECTOR_BYTES // 4, dtype=np.float32)
_TAU = 2 * math.pi


class Track(NamedTuple):
    """Points (count,) that lie one hop apart."""

    frequency: Array
    amplitude: Array
    phase: Array


@helper
def _cosine(cycles: Any) -> Any:
    """cos(2 pi cycles) to 1e-6, as the sine of a quarter cycle less the distance from a whole."""
    away = cycles - rint(cycles)
    x = (v.maximum(away, away * -1) - 0.25) * -_TAU
    square = x * x
    series = ((square * 2.5904885e-6 - 1.9800898e-4) * square + 8.3328998e-3) * square - 0.16666648
    return x * (series * square + 0.99999998)


@subroutine
def _add_segment(waveform: Array, segment: Any, gain: float, sums: Array) -> None:
    """Add `gain` times one `segment`: its start, its stop, and the fields of `SinusoidSegments`.

    If there are `sums` (2, 2), they get the waveform's products, before that, with a falling and
    a rising ramp times the segment's cosine and sine.
    """
    start, stop, phase, frequency, quadratic, cubic, amplitude, slope = segment
    first = math.ceil(min(max(start, 0.0), len(waveform)))
    last = math.ceil(min(max(stop, 0.0), len(waveform)))
    cosines = sines = late_cosines = late_sines = v.full(waveform, 0)
    for block in range(first, last, _BLOCK):
        part, lead = waveform[block : min(block + _BLOCK, last)], block - start
        origin = (phase + lead * (frequency + lead * (quadratic + lead * cubic))) % 1
        rate = frequency + lead * (2 * quadratic + 3 * lead * cubic)
        bend = quadratic + 3 * lead * cubic
        time = v.load(_LANES, 0)
        for at in range(0, len(part), len(_LANES)):
            cycles = ((time * cubic + bend) * time + rate) * time + origin
            speed = (time * (3 * cubic) + 2 * bend) * time + rate
            wave = v.where(speed * speed < 0.25, _cosine(cycles), 0)
            samples = v.load_within(part, at, 0)
            level = time * (gain * slope) + gain * (amplitude + lead * slope)
            v.store_within(part, at, samples + level * wave)
            if len(sums):
                along, across = samples * wave, samples * _cosine(cycles - 0.25)
                cosines, late_cosines = cosines + along, late_cosines + along * (time + lead)
                sines, late_sines = sines + across, late_sines + across * (time + lead)
            time += len(_LANES)
    if len(sums):
        sums[1, 0] = v.total(late_cosines) / (stop - start)
        sums[1, 1] = v.total(late_sines) / (stop - start)
        sums[0, 0], sums[0, 1] = v.total(cosines) - sums[1, 0], v.total(sines) - sums[1, 1]


@lean_kernel
def add_segments(waveforms: Array, rows: Array, table: Array) -> None:
    """Add each segment of `table` (segments, 8) to its one of `rows` of the float32 `waveforms`."""
    for n in range(len(rows)):
        _add_segment(waveforms[rows[n]], table[n], 1.0, table[:0])


@subroutine
def _add_track(
    residual: Array, start: float, hop: float, track: Track, gain: float, sums: Array
) -> None:
    """Add `gain` times a track and its two fades. `sums` are as for `_add_segment`, by hop."""
    frequency, amplitude, phase = track
    last = len(phase) - 1
    for n in range(-1, last + 1):
        here, there = max(n, 0), min(n + 1, last)
        origin = phase[here] - (frequency[here] * hop if n < 0 else 0)
        gap = phase[there] - phase[here] - hop * (frequency[here] + frequency[there]) / 2
        gap = gap - math.floor(gap + 0.5) if here < there else 0.0
        quadratic = (frequency[there] - frequency[here]) / (2 * hop) + 3 * gap / hop**2
        level, target = amplitude[here] * (n >= 0), amplitude[there] * (n < last)
        span = start + n * hop, start + (n + 1) * hop
        cycles = origin, frequency[here], quadratic, -2 * gap / hop**3
        segment = (*span, *cycles, level, (target - level) / hop)
        _add_segment(residual, segment, gain, sums[min(n + 1, len(sums) - 1)])


@helper
def _energy(residual: Array, start: float, stop: float) -> float:
    part, energy = residual[max(0, int(start)) : max(0, int(stop) + 1)], 0.0
    for at in range(0, len(part), 4 * len(_LANES)):
        squares = v.full(part, 0)
        for lane in range(at, at + 4 * len(_LANES), len(_LANES)):
            squares += v.load_within(part, lane, 0) * v.load_within(part, lane, 0)
        energy += v.total(squares)
    return energy


@helper
def _gauss_newton_step(track: Track, sums: Array, hop: float, scratch: Array) -> Track:
    """The track after one step on its complex amplitudes, in `scratch` (5, points or more).

    Neighbouring ramps overlap, so the equations are tridiagonal: (1, 4, 1) x hop / 12.
    """
    count = len(track.phase)
    real, imaginary, pivots = scratch[0], scratch[1], scratch[2]
    amplitude, phase = scratch[3, :count], scratch[4, :count]
    for n in range(count):
        real[n], pivots[n] = (sums[n, 1, 0] + sums[n + 1, 0, 0]) * 12 / hop, 4.0
        imaginary[n] = -(sums[n, 1, 1] + sums[n + 1, 0, 1]) * 12 / hop
        if n:
            pivots[n] -= 1 / pivots[n - 1]
            real[n] -= real[n - 1] / pivots[n - 1]
            imaginary[n] -= imaginary[n - 1] / pivots[n - 1]
    x = y = 0.0
    for n in range(count - 1, -1, -1):
        x, y = (real[n] - x) / pivots[n], (imaginary[n] - y) / pivots[n]
        # Near 0 Hz a cosine and a sine are not independent, and a full step overshoots.
        damping = min(1.0, 0.5 + track.frequency[n] * hop / 2)
        along, across = track.amplitude[n] + x * damping, y * damping
        amplitude[n] = math.sqrt(along * along + across * across)
        phase[n] = track.phase[n] + math.atan2(across, along) / _TAU
    return Track(track.frequency, amplitude, phase)


@lean_kernel
def refine(
    residual: Array, points: Track, spans: Array, starts: Array, hop: float, rounds: int, room: Any
) -> None:
    """Turn a waveform into its residual, while fitting the `points` of one track after another.

    Track k has the points from spans[k, 0] up to spans[k, 1], and begins at sample starts[k].
    `room` is from `empty_room`.
    """
    sums, no_sums, scratch = room
    for turn in range(1 + rounds):
        for k in range(len(starts)):
            start, own = starts[k], slice(spans[k, 0], spans[k, 1])
            track = Track(points.frequency[own], points.amplitude[own], points.phase[own])
            if turn == 0:  # no track is fitted until all are taken out
                _add_track(residual, start, hop, track, -1.0, no_sums)
                continue
            count = len(track.phase)
            before = _energy(residual, start - hop, start + count * hop)
            _add_track(residual, start, hop, track, 1.0, sums)
            better = _gauss_newton_step(track, sums, hop, scratch)
            _add_track(residual, start, hop, better, -1.0, no_sums)
            if _energy(residual, start - hop, start + count * hop) <= before:
                for n in range(count):
                    track.amplitude[n], track.phase[n] = better.amplitude[n], better.phase[n]
            else:
                _add_track(residual, start, hop, better, 1.0, no_sums)
                _add_track(residual, start, hop, track, -1.0, no_sums)


def empty_room(longest: int) -> tuple[Array, Array, Array]:
    """What `refine` needs for tracks of up to `longest` points."""
    return np.empty((longest + 1, 2, 2)), np.empty((1, 0, 2)), np.empty((5, longest))
