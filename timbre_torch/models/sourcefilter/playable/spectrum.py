"""The levels of all partials and of the noise, frame by frame."""

import math

import torch
from torch import Tensor, nn

from timbre_torch.features import bands
from timbre_torch.models.sourcefilter.controls import Controls
from timbre_torch.models.sourcefilter.playable.splines import Axis, Coordinates, SplineSum, Terms

__all__: list[str] = []

_LOWEST_LEVEL_DB = -50.0
_FIRST_SECONDS, _OLDEST_SECONDS = 0.03, 6.0  # the axis of age is logarithmic between these
_SINGLE_PARTIALS, _KNOTS_PER_OCTAVE = 12, 1.5  # the axis of numbers: a knot each, and then fewer
_NUMBER_SEGMENTS = 18
_NOISE_HARMONICS = 4  # up to which the noise is shaped around each partial

_AXES = {
    # Across a frame.
    "band": Axis(bands.NUM_BANDS - 1, 0.85),
    "region": Axis(13, 0.5),
    "number": Axis(_NUMBER_SEGMENTS, 0.1),
    "harmonic": Axis(4 * _NOISE_HARMONICS, 0.3),
    # Along a note. Key is a fine form of pitch, for fingerings and a room's resonances. Register
    # and force are coarse forms of pitch and dynamic, for products.
    "pitch": Axis(10, 0.5),
    "key": Axis(36, 0.7),
    "register": Axis(2, 0.6),
    "dynamic": Axis(7, 0.6),
    "force": Axis(1, 0.2),
    "age": Axis(5, 0.6, order=3),
    "level": Axis(3, 0.6),
    "release": Axis(1, 0.5),
}
_PARTIAL_TERMS: Terms = {
    "band": {("force",): 0.7},
    "region": {
        (): 6.0,
        ("pitch",): 0.3,
        ("age",): 2.0,
        ("level", "release"): 2.0,
        ("register", "dynamic"): 1.3,
        ("register", "age"): 0.7,
        ("force", "age"): 1.0,
    },
    "number": {("pitch",): 0.25, ("key",): 0.45, ("force",): 0.6, ("age",): 1.5, ("level",): 0.8},
}
_NOISE_TERMS: Terms = {
    "band": {("level",): 1.1},
    "region": {
        (): 3.0,
        ("pitch",): 0.45,
        ("age",): 3.0,
        ("level", "release"): 3.0,
        ("register", "dynamic"): 0.6,
        ("register", "age"): 1.0,
        ("force", "age"): 2.0,
    },
    "harmonic": {("register",): 0.7, ("level",): 1.2},
}
PRIOR_NOISE_DB = -70.0


class Spectrum(nn.Module):
    """For `count` instruments: what source and filter miss of the partials, and the noise."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.partials = SplineSum(count, _AXES, _PARTIAL_TERMS)
        self.noise = SplineSum(count, _AXES, _NOISE_TERMS)

    def partials_db(self, index: Tensor, partial_hz: Tensor, along: Coordinates) -> Tensor:
        """What to add to `SourceFilterLevels` at `partial_hz` (batch, time, partials)."""
        return self.partials(index, partial_coordinates(partial_hz), along)

    def noise_db(self, index: Tensor, f0_hz: Tensor, along: Coordinates) -> Tensor:
        """(batch, time, bands): the power in each Hz, against that of the whole sound."""
        return self.noise(index, band_coordinates(f0_hz), along) + PRIOR_NOISE_DB


def partial_coordinates(partial_hz: Tensor) -> Coordinates:
    """The coordinates of partials (..., partials)."""
    band = bands.band_position(partial_hz) / (bands.NUM_BANDS - 1)
    number = torch.arange(1, band.shape[-1] + 1, device=band.device, dtype=band.dtype)
    sparse = _SINGLE_PARTIALS + _KNOTS_PER_OCTAVE * (number / _SINGLE_PARTIALS).log2()
    knot = number.where(number <= _SINGLE_PARTIALS, sparse) - 1
    return {"band": band, "region": band, "number": knot / _NUMBER_SEGMENTS}


def band_coordinates(f0_hz: Tensor) -> Coordinates:
    """The coordinates (..., bands) of the noise's bands, beside a pitch (...)."""
    hz = bands.band_centres_hz(f0_hz)
    harmonic = hz / (_NOISE_HARMONICS * f0_hz[..., None])
    band = bands.band_position(hz) / (bands.NUM_BANDS - 1)
    return {"band": band, "region": band, "harmonic": harmonic}


def frame_coordinates(controls: Controls, pitch: Tensor, dynamic: Tensor) -> Coordinates:
    """The coordinates (batch, time) of frames, given those of their `pitch` and `dynamic`."""
    age = (controls.age_seconds / _FIRST_SECONDS).log1p()
    return {
        "pitch": pitch,
        "key": pitch,
        "register": pitch,
        "dynamic": dynamic,
        "force": dynamic,
        "age": age / math.log1p(_OLDEST_SECONDS / _FIRST_SECONDS),
        "level": 1 - controls.level_db / _LOWEST_LEVEL_DB,
        "release": controls.release,
    }
