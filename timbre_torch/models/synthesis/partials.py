"""Sinusoids whose frequency and amplitude change."""

from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    as_integers,
    as_tensor,
    device_of,
    float_dtype_of,
    require_shapes,
    shape_error,
    unwrap_numpy_scalars,
)
from timbre_torch.errors import require
from timbre_torch.inference.logspace import accumulation_dtype

__all__ = ["Partials"]


class Partials(NamedTuple):
    """The breakpoints of all partials of a sound: one track after another, each in order of time.

    Attributes:
        track: (points,) whole numbers.
        time_seconds: (points,), best in float64, which a long sound's phases need.
        frequency_hz: (points,). `AdditiveSynthesizer` takes NaN as a rest.
        amplitude: (points,), linear.
        phase: (points,) of a cosine in radians, or None.

    >>> track, time = torch.tensor([0, 0, 1]), torch.tensor([0.0, 1.0, 0.5])
    >>> partials = Partials(track, time, torch.full((3,), 440.0), torch.ones(3))
    >>> partials.num_tracks, partials.select(track == 1).changed(semitones=12).frequency_hz
    (2, tensor([880.]))
    >>> partials.check()
    >>> partials.births()
    tensor([ True, False,  True])
    """

    track: Tensor
    time_seconds: Tensor
    frequency_hz: Tensor
    amplitude: Tensor
    phase: Tensor | None = None

    @property
    def num_tracks(self) -> int:
        """How many partials there are."""
        return int(self.births().sum())

    def births(self) -> Tensor:
        """Booleans (points,) that are true at each track's first point."""
        track = as_partials(self).track
        return F.pad(track[1:] != track[:-1], (1, 0), value=True)[: len(track)]

    def select(self, points: ArrayLike | slice) -> "Partials":
        """Take some of the points, as in `partials.select(partials.track == 3)`.

        Args:
            points: A mask (points,), indices or a slice.

        Returns:
            The `Partials` of those points.
        """
        partials = as_partials(self)
        if not isinstance(points, slice):
            points = as_tensor("points", points)
            if points.dtype != torch.bool:
                points = as_integers("points", points)
            elif points.shape != partials.track.shape:
                raise shape_error("points", points, f"a mask {tuple(partials.track.shape)}")
        return Partials._make(field if field is None else field[points] for field in partials)

    @unwrap_numpy_scalars
    def changed(self, *, stretch: float = 1.0, semitones: float = 0.0) -> Self:
        """Stretch and transpose the sound.

        Args:
            stretch: How many times as long it becomes.
            semitones: How far it moves up.

        Returns:
            New `Partials`. After any change phases mean nothing, and are dropped.
        """
        require(stretch > 0, f"stretch must be positive, not {stretch}")
        if stretch == 1 and semitones == 0:
            return self
        track, time, hz, amplitude, _ = as_partials(self)
        return type(self)(track, time * stretch, hz * 2 ** (semitones / 12), amplitude)

    def check(self) -> None:
        """Refuse points that are misshapen, not finite or out of order."""
        partials = as_partials(self)
        for name, field in partials._asdict().items():
            require(field is None or field.isfinite().all(), f"{name} holds NaN or infinite values")
        rising = partials.time_seconds.diff() > 0
        require((rising | self.births()[1:].to(rising)).all(), "the times of a track must rise")


def as_partials(partials: Partials) -> Partials:
    """With tensors of one shape as fields, in at least float32, which a phase needs."""
    device = device_of(partials.amplitude, partials.frequency_hz)
    floats = float_dtype_of(partials.amplitude, partials.frequency_hz)
    fields = {}
    for name, value in partials._asdict().items():
        if value is not None:
            # Tracks and times may stay on the CPU, and only the tracks' changes matter.
            convert = as_tensor if name == "track" else as_floats
            place = device_of(value) or device
            # After 100 s, a time in float32 is off by a tenth of a radian at 4 kHz.
            wide = accumulation_dtype(place or torch.device("cpu"))
            fields[name] = convert(name, value, place, wide if name == "time_seconds" else floats)
    require_shapes(**{name: (field, "points") for name, field in fields.items()})
    return Partials(**fields)


def drop_rests(partials: Partials) -> Partials:
    """Leave out the points whose frequency is NaN. What follows one is a new track."""
    resting = partials.frequency_hz.isnan()
    if not resting.any():
        return partials
    track = (partials.births().to(resting.device) | resting).cumsum(0)
    time = partials.time_seconds.to(resting.device)
    return partials._replace(track=track, time_seconds=time).select(~resting)


def concatenate(sounds: list[Partials]) -> Partials:
    """The tracks of several sounds, kept apart. All have phases, or none has."""
    if len(sounds) == 1:  # which may be too long to copy
        return sounds[0]
    track = torch.cat([sound.births() for sound in sounds]).cumsum(0)
    _, *fields = zip(*sounds, strict=True)
    return Partials._make([track, *(None if x[0] is None else torch.cat(x) for x in fields)])
