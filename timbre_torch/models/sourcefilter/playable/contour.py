"""The amplitude envelope of a typical note, by pitch, dynamic and length."""

import math

import torch
from torch import Tensor, nn

from timbre_torch.features.bands import interpolate
from timbre_torch.features.envelope import is_impulsive, true_span
from timbre_torch.features.full_band import EDGE_DB, HOP_SECONDS
from timbre_torch.models.sourcefilter.playable.splines import (
    Axis,
    Coordinates,
    Observations,
    SplineSum,
)

__all__: list[str] = []

# How long after its start, and before its end, a held note has a shape. Between them it is steady.
_ATTACK_SECONDS, _RELEASE_SECONDS = 0.6, 0.8
_RING_SECONDS = 20.0  # the same for a struck note, whose end has none
_FIRST_SECONDS = 0.03  # the axes of time are logarithmic from here
_SHORT_SECONDS, _LONG_SECONDS = 0.15, 2.5  # the axis of length
_FADE_IN_SECONDS, _DAMPING_SECONDS = 0.03, 0.1
_SILENT_DB, _MIN_DECAY_DB = -100.0, 2.0
_POINTS = 48

_AXES = {
    "start": Axis(20, 0.9),
    "end": Axis(12, 0.9),
    "pitch": Axis(5, 0.7),
    "dynamic": Axis(7, 0.8),
    "length": Axis(3, 0.7),
}
_BY_NOTE = {(): 10.0, ("pitch",): 1.2, ("dynamic",): 0.8, ("length",): 0.8}


class Contour(nn.Module):
    """For `count` instruments: a curve from the note's start, plus one back from its end."""

    struck: Tensor  # whether its notes die away by themselves
    release_seconds: Tensor  # how long it sounds on once a key is let go
    long_seconds: Tensor  # a long note of training

    def __init__(self, count: int) -> None:
        super().__init__()
        self.level = SplineSum(count, _AXES, {"start": _BY_NOTE, "end": _BY_NOTE})
        self.register_buffer("struck", torch.zeros(count, dtype=torch.bool))
        self.register_buffer("release_seconds", torch.full((count,), _DAMPING_SECONDS))
        self.register_buffer("long_seconds", torch.full((count,), _LONG_SECONDS))

    def forward(
        self, index: Tensor, time: Tensor, seconds: Tensor, pitch: Tensor, dynamic: Tensor
    ) -> Tensor:
        """The level (batch, time) in dB, up to 0, at `time` (time,) in notes of `seconds` (batch,).

        `pitch` and `dynamic` (batch,) are coordinates on their axes.
        """
        struck, time = self.struck[index, None], time.minimum(seconds[:, None])
        # A held note that is longer than those of training stands still in its middle.
        known = seconds.where(struck[:, 0], seconds.minimum(self.long_seconds[index]))[:, None]
        known_time = time - (time - known / 2).clamp_min(0).minimum(seconds[:, None] - known)
        across, along = _coordinates(struck, known_time, known[:, 0], pitch, dynamic)
        across = {name: x[:, None] for name, x in across.items()}
        level_db = self.level(index, across, along)[:, 0]
        peak_db, peak = level_db.max(1, keepdim=True)
        is_decaying = struck & (torch.arange(time.shape[1], device=time.device) >= peak)
        falling_db = level_db.where(is_decaying, torch.inf).cummin(1).values
        level_db = falling_db.where(is_decaying, level_db) - peak_db

        # Notes that were slurred or cut off taught no start or end, and a struck note is damped.
        fade_in = (1 - time / _FADE_IN_SECONDS).clamp_min(0).square() * ~struck
        damping_seconds = (seconds[:, None] / 3).clamp_max(_DAMPING_SECONDS)
        fade_out = (1 - (seconds[:, None] - time) / damping_seconds).clamp_min(0)
        first_db, last_db = ((level_db[:, end, None] - EDGE_DB).clamp_min(0) for end in (0, -1))
        ceiling_db = EDGE_DB * (2 * fade_out - 1).clamp_min(0)
        return (level_db - first_db * fade_in - last_db * fade_out).minimum(ceiling_db)

    @torch.no_grad()
    def fit(
        self, instrument: int, level_db: Tensor, pitch: Tensor, dynamic: Tensor, excitation: str
    ) -> None:
        """Learn from levels (notes, time) that begin at their onsets, and are padded with -inf."""
        end = true_span(level_db >= EDGE_DB)[1]
        seconds = (end + 1).to(level_db) * HOP_SECONDS
        self.struck[instrument] = excitation == "impulsive"
        if excitation == "auto":
            self.struck[instrument] = _decays_freely(level_db, seconds).float().mean() > 0.5
        struck = self.struck[instrument]
        self.long_seconds[instrument] = seconds.quantile(0.9)
        if struck:
            time = _log_spaced_times(torch.full_like(seconds, _RING_SECONDS), 2 * _POINTS)
            values = _extrapolate_decay(level_db, time)
        else:
            half = _log_spaced_times(seconds / 2, _POINTS)
            time = torch.cat([half, seconds[:, None] - half], 1)
            values = _level_at(level_db, time)
            falling = end - true_span(level_db >= -6)[1]
            typical = (falling.to(level_db) * HOP_SECONDS).quantile(0.5)
            self.release_seconds[instrument] = typical.clamp(_DAMPING_SECONDS, 0.4)
        across, along = _coordinates(struck, time, seconds, pitch, dynamic)
        weights = torch.full_like(time, 0.25), torch.ones_like(seconds)[:, None]
        self.level.fit(instrument, [Observations(values[:, None], across, along, *weights)])


def _decays_freely(level_db: Tensor, seconds: Tensor) -> Tensor:
    """Whether each note is impulsive, or peaks at once and falls until its recording stops."""
    shares = torch.linspace(0.2, 0.8, 4, device=seconds.device, dtype=seconds.dtype)
    falls = (_level_at(level_db, seconds[:, None] * shares).diff() < -0.3).all(1)
    peaks_at_once = level_db.argmax(1) * HOP_SECONDS < (0.15 * seconds).clamp_max(0.15)
    return is_impulsive(level_db) | (peaks_at_once & falls)


def _coordinates(
    struck: Tensor, time: Tensor, seconds: Tensor, pitch: Tensor, dynamic: Tensor
) -> tuple[Coordinates, Coordinates]:
    """The coordinates across (batch, time) and along (batch, 1)."""
    seconds = seconds[:, None]
    speed = seconds.clamp_max(1).rsqrt()  # short notes start and end faster
    held = _log_time(time * speed, _ATTACK_SECONDS)
    start = _log_time(time, _RING_SECONDS).where(struck, held)
    end = _log_time((seconds - time) * speed, _RELEASE_SECONDS) * ~struck
    length = (seconds / _SHORT_SECONDS).log() / math.log(_LONG_SECONDS / _SHORT_SECONDS) * ~struck
    along = {"pitch": pitch[:, None], "dynamic": dynamic[:, None], "length": length}
    return {"start": start, "end": end}, along


def _log_time(seconds: Tensor, most: float) -> Tensor:
    return (seconds.clamp_min(0) / _FIRST_SECONDS).log1p() / math.log1p(most / _FIRST_SECONDS)


def _log_spaced_times(seconds: Tensor, count: int) -> Tensor:
    """`count` times (notes, count) from 0 to `seconds`, evenly spaced by `_log_time`."""
    shares = torch.linspace(0, 1, count, device=seconds.device, dtype=seconds.dtype)
    return _FIRST_SECONDS * (shares * (seconds[:, None] / _FIRST_SECONDS).log1p()).expm1()


def _level_at(level_db: Tensor, time: Tensor) -> Tensor:
    padded = torch.cat([level_db, level_db[:, -1:]], 1).clamp_min(EDGE_DB - 20)
    return interpolate(padded, (time / HOP_SECONDS).clamp_max(level_db.shape[1]))


def _extrapolate_decay(level_db: Tensor, time: Tensor) -> Tensor:
    """The level at `time`, with each note's late decay carried on where its recording ends."""
    seconds = (true_span(level_db >= EDGE_DB - 10)[1] + 1).to(time) * HOP_SECONDS
    middle, late = 0.4 * seconds[:, None], 0.85 * seconds[:, None]  # before any fade-out
    late_db = _level_at(level_db, late)
    decay = ((_level_at(level_db, middle) - late_db) / (late - middle)).clamp_min(_MIN_DECAY_DB)
    carried_db = (late_db - decay * (time - late)).clamp_min(_SILENT_DB)
    return _level_at(level_db, time).where(time <= late, carried_db)
