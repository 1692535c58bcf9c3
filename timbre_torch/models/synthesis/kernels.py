"""The CPU twin of `sweeps`, and the fitting of a track's sweeps to a waveform."""

import math
from typing import Any

import numpy as np

from timbre_torch.kernels.cpu import vector as v
from timbre_torch.kernels.cpu.jit import helper, kernel, lean_kernel

__all__: list[str] = []

Array = np.ndarray
_BLOCK = 512  # samples, after which the phase is worked out afresh in float64
_LANES = np.arange(16, dtype=np.float32)
_TAU = 2 * math.pi


@helper
def _cosine(cycles: Any) -> Any:
    """cos(2 pi cycles) to 1e-6, as the sine of a quarter cycle less the distance from a whole."""
    away = cycles - v.nearest(cycles)
    x = (v.maximum(away, away * -1) - 0.25) * -_TAU
    square = x * x
    series = ((square * 2.5904885e-6 - 1.9800898e-4) * square + 8.3328998e-3) * square - 0.16666648
    return x * (series * square + 0.99999998)


@lean_kernel
def _sweep(waveform: Array, row: Array, gain: float, sums: Array) -> None:
    """Add `gain` times one sweep: its start, its stop, and the fields of `Sweeps`.

    If there are `sums` (2, 2), they get the waveform's products, before that, with a falling and
    a rising ramp times the sweep's cosine and sine.
    """
    start, stop, phase, frequency = row[0], row[1], row[2], row[3]
    quadratic, cubic, amplitude, slope = row[4], row[5], row[6], row[7]
    first = math.ceil(min(max(start, 0.0), len(waveform)))
    last = math.ceil(min(max(stop, 0.0), len(waveform)))
    cosines = sines = late_cosines = late_sines = v.full(waveform, 0)
    for block in range(first, last, _BLOCK):
        part, lead = waveform[block : min(block + _BLOCK, last)], block - start
        origin = (phase + lead * (frequency + lead * (quadratic + lead * cubic))) % 1
        rate, bend = (
            frequency + lead * (2 * quadratic + 3 * lead * cubic),
            quadratic + 3 * lead * cubic,
        )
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
        sums[1, 0], sums[1, 1] = (
            v.total(late_cosines) / (stop - start),
            v.total(late_sines) / (stop - start),
        )
        sums[0, 0], sums[0, 1] = v.total(cosines) - sums[1, 0], v.total(sines) - sums[1, 1]


@kernel
def add_all(waveform: Array, table: Array) -> None:
    """Add each sweep of `table` (sweeps, 8) to the float32 `waveform`."""
    nothing = np.empty((0, 2))
    for row in table:
        _sweep(waveform, row, 1.0, nothing)


@lean_kernel
def _pass(
    residual: Array, start: float, hop: float, points: Array, gain: float, sums: Array, row: Array
) -> None:
    """Add a track whose `points` (count, 3) are frequency, amplitude and phase, with its fades."""
    for n in range(-1, len(points)):
        here, there = points[max(n, 0)], points[min(n + 1, len(points) - 1)]
        phase = here[2] - (here[0] * hop if n < 0 else 0)
        gap = there[2] - here[2] - hop * (here[0] + there[0]) / 2
        gap = gap - math.floor(gap + 0.5) if 0 <= n < len(points) - 1 else 0.0
        level, target = here[1] * (n >= 0), there[1] * (n + 1 < len(points))
        row[0], row[1], row[2], row[3] = start + n * hop, start + (n + 1) * hop, phase, here[0]
        row[4], row[5] = (there[0] - here[0]) / (2 * hop) + 3 * gap / hop**2, -2 * gap / hop**3
        row[6], row[7] = level, (target - level) / hop
        _sweep(residual, row, gain, sums[min(n + 1, len(sums) - 1)])


@helper
def _energy(residual: Array, start: float, stop: float) -> float:
    part, energy = residual[max(0, int(start)) : max(0, int(stop) + 1)], 0.0
    for at in range(0, len(part), 4 * len(_LANES)):
        squares = v.full(part, 0)
        for lane in range(at, at + 4 * len(_LANES), len(_LANES)):
            squares += v.load_within(part, lane, 0) * v.load_within(part, lane, 0)
        energy += v.total(squares)
    return energy


@kernel
def _improved(points: Array, sums: Array, hop: float) -> Array:
    """The points after a Gauss-Newton step on their complex amplitudes."""
    count = len(points)
    step, pivots = np.empty(count, np.complex128), np.full(count, 4.0)
    for n in range(count):  # neighbouring ramps overlap, so the equations are (1, 4, 1) x hop / 12
        step[n] = (
            complex(sums[n, 1, 0] + sums[n + 1, 0, 0], -sums[n, 1, 1] - sums[n + 1, 0, 1])
            * 12
            / hop
        )
        if n:
            pivots[n] -= 1 / pivots[n - 1]
            step[n] -= step[n - 1] / pivots[n - 1]
    result = points.copy()
    for n in range(count - 1, -1, -1):
        step[n] = (step[n] - (step[n + 1] if n + 1 < count else 0)) / pivots[n]
        # Near 0 Hz a cosine and a sine are not independent, and a full step overshoots.
        value = points[n, 1] + step[n] * min(1.0, 0.5 + points[n, 0] * hop / 2)
        result[n, 1] = math.sqrt(value.real**2 + value.imag**2)
        result[n, 2] += math.atan2(value.imag, value.real) / _TAU
    return result


@kernel
def refine(
    residual: Array,
    edges: Array,
    starts: Array,
    hop: float,
    points: Array,
    order: Array,
    rounds: int,
) -> None:
    """Turn a waveform into its residual, while fitting the `points` of one track after another.

    Track k has points[edges[k]:edges[k + 1]], `hop` samples apart from starts[k].
    """
    row, nothing = np.empty(8), np.empty((1, 0, 2))
    for k in order:
        _pass(residual, starts[k], hop, points[edges[k] : edges[k + 1]], -1.0, nothing, row)
    for _ in range(rounds):
        for k in order:
            own = points[edges[k] : edges[k + 1]]
            span, sums = (
                (starts[k] - hop, starts[k] + len(own) * hop),
                np.empty((len(own) + 1, 2, 2)),
            )
            before = _energy(residual, *span)
            _pass(residual, starts[k], hop, own, 1.0, sums, row)
            better = _improved(own, sums, hop)
            _pass(residual, starts[k], hop, better, -1.0, nothing, row)
            if _energy(residual, *span) <= before:
                for n in range(len(own)):
                    own[n, 1], own[n, 2] = better[n, 1], better[n, 2]
            else:
                _pass(residual, starts[k], hop, better, 1.0, nothing, row)
                _pass(residual, starts[k], hop, own, -1.0, nothing, row)
