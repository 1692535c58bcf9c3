"""Sinusoids whose frequency and amplitude change."""

from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.errors import require

__all__ = ["Partials"]


class Partials(NamedTuple):
    """The breakpoints of all partials of a sound: one track after another, each in order of time.

    Attributes:
        track: (points,) whole numbers.
        time_seconds: (points,), best in float64, which a long sound's phases need.
        frequency_hz: (points,).
        amplitude: (points,), linear.
        phase: (points,) of a cosine in radians, or None.

    >>> track, time = torch.tensor([0, 0, 1]), torch.tensor([0.0, 1.0, 0.5])
    >>> partials = Partials(track, time, torch.full((3,), 440.0), torch.ones(3))
    >>> partials.num_tracks, partials.select(track == 1).changed(semitones=12).frequency_hz
    (2, tensor([880.]))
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
        return F.pad(self.track[1:] != self.track[:-1], (1, 0), value=True)[: len(self.track)]

    def select(self, points: Tensor | slice) -> "Partials":
        """Take some of the points, as in `partials.select(partials.track == 3)`.

        Args:
            points: A mask (points,), indices or a slice.

        Returns:
            The `Partials` of those points.
        """
        return Partials._make(field if field is None else field[points] for field in self)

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
        hz = self.frequency_hz * 2 ** (semitones / 12)
        return self._replace(time_seconds=self.time_seconds * stretch, frequency_hz=hz, phase=None)

    def check(self) -> None:
        """Refuse points that are misshapen, not finite or out of order."""
        fields = {name: field for name, field in self._asdict().items() if field is not None}
        for name, field in fields.items():
            require(field.shape == (len(self.track),), f"{name} must be ({len(self.track)},)")
            require(field.isfinite().all(), f"{name} holds NaN or infinite values")
        rising = self.time_seconds.diff() > 0
        require((rising | self.births()[1:].to(rising)).all(), "the times of a track must rise")


def joined(sounds: list[Partials]) -> Partials:
    """The tracks of several sounds, kept apart. All have phases, or none has."""
    if len(sounds) == 1:  # which may be too long to copy
        return sounds[0]
    track = torch.cat([sound.births() for sound in sounds]).cumsum(0)
    _, *fields = zip(*sounds, strict=True)
    return Partials._make([track, *(None if x[0] is None else torch.cat(x) for x in fields)])
