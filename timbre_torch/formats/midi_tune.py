"""A Standard MIDI File as the notes that an instrument plays."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from timbre_torch.errors import require
from timbre_torch.files import PathLike
from timbre_torch.formats.midi_events import (
    CONTROL,
    NOTE_OFF,
    NOTE_ON,
    PITCH_BEND,
    Message,
    read_messages,
)
from timbre_torch.pipelines.playing.tune import Controller, TuneNote

__all__: list[str] = []

_DRUM_CHANNEL = 9
_LAST_SECONDS = 0.5  # at least, for a key that is never let go
# Controllers, by their numbers.
_DATA_COARSE, _VOLUME, _EXPRESSION, _DATA_FINE, _PEDAL = 6, 7, 11, 38, 64
_OTHER_PARAMETERS, _PARAMETER_FINE, _PARAMETER_COARSE = (98, 99), 100, 101
_SOUND_OFF, _RESET, _NOTES_OFF = 120, 121, 123
_USUAL_VOLUME = 100
_WHEEL_CENTRE = 8192


class Tune(NamedTuple):
    """The notes in order of their starts, and how many drum strokes were left out."""

    notes: list[TuneNote]
    drums: int


class _Key(NamedTuple):
    start: float
    number: int
    velocity: int


def read_tune(path: PathLike) -> Tune:
    """Read a file of type 0 or 1, with its tempo changes, pedal, pitch bend and volume."""
    channels: dict[int, _Channel] = defaultdict(_Channel)
    messages, seconds = read_messages(path)
    drums = 0
    for message in messages:
        if message.channel == _DRUM_CHANNEL:
            drums += message.kind == NOTE_ON and message.data[1] > 0
        else:
            channels[message.channel].take(message)
    notes = [note for channel in channels.values() for note in channel.notes(seconds)]
    require(notes, f"{path} holds {'only drums' if drums else 'no notes'}")
    return Tune(sorted(notes, key=lambda note: note[:4]), drums)


class _Channel:
    """One channel's keys, pedal and controllers, as its messages arrive."""

    def __init__(self) -> None:
        self.down: dict[int, deque[_Key]] = defaultdict(deque)
        self.sustained: list[_Key] = []
        self.ended: list[tuple[_Key, float]] = []
        self.last_let_go: dict[int, float] = {}
        self.pedal = False
        self.wheel, self.bend_range, self.bend_range_cents = 0, 2, 0
        self.parameter: dict[int, int] = {}
        self.volume, self.expression = _USUAL_VOLUME, 127
        self.history = [(-math.inf, 0.0, 0.0)]  # seconds, bend in semitones and gain in dB

    def take(self, message: Message) -> None:
        """Follow one message."""
        now, kind, _, data = message
        if kind == NOTE_ON and data[1]:
            self._end_sustained(now, data[0])  # the string is struck anew
            self.down[data[0]].append(_Key(now, data[0], data[1]))
        elif kind in (NOTE_ON, NOTE_OFF):
            self._let_go(now, data[0])
        elif kind == PITCH_BEND:
            self.wheel = (data[1] << 7 | data[0]) - _WHEEL_CENTRE
            self._record(now)
        elif kind == CONTROL:
            self._control(now, data[0], data[1])
            self._record(now)

    def notes(self, end: float) -> list[TuneNote]:
        """All notes. Those that still sound at the file's `end` stop there."""
        ended = self.ended + [(key, end) for key in self.sustained]
        for key in (key for presses in self.down.values() for key in presses):
            # Some programs let a key go once, however often they have pressed it.
            stop = self.last_let_go.get(key.number, -math.inf)
            ended.append((key, stop if stop > key.start else max(end, key.start + _LAST_SECONDS)))
        seconds, bend, gain = np.array(self.history).T
        controllers = Controller(seconds.copy(), bend), Controller(seconds.copy(), gain)
        return [
            TuneNote(key.start, stop, key.number, key.velocity / 128, *controllers)
            for key, stop in ended
        ]

    def _control(self, now: float, number: int, value: int) -> None:
        is_bend_range = self.parameter == {_PARAMETER_COARSE: 0, _PARAMETER_FINE: 0}
        if number == _PEDAL:
            self.pedal = value >= 64
        elif number == _VOLUME:
            self.volume = value
        elif number == _EXPRESSION:
            self.expression = value
        elif number in (_PARAMETER_COARSE, _PARAMETER_FINE):
            self.parameter[number] = value
        elif number in _OTHER_PARAMETERS:
            self.parameter = {}
        elif number == _DATA_COARSE and is_bend_range:
            self.bend_range, self.bend_range_cents = value, 0
        elif number == _DATA_FINE and is_bend_range:
            self.bend_range_cents = value
        elif number == _RESET:
            self.pedal, self.wheel, self.expression, self.parameter = False, 0, 127, {}
        elif number == _SOUND_OFF or number >= _NOTES_OFF:
            for key, presses in self.down.items():
                while presses:
                    self._let_go(now, key)
        if not self.pedal or number == _SOUND_OFF:
            self._end_sustained(now)

    def _let_go(self, now: float, number: int) -> None:
        if self.down[number]:
            key, self.last_let_go[number] = self.down[number].popleft(), now
            if self.pedal:
                self.sustained.append(key)
            else:
                self.ended.append((key, now))

    def _end_sustained(self, now: float, number: int | None = None) -> None:
        self.ended += [(key, now) for key in self.sustained if number in (None, key.number)]
        self.sustained = [key for key in self.sustained if number not in (None, key.number)]

    def _record(self, now: float) -> None:
        bend = self.wheel / _WHEEL_CENTRE * (self.bend_range + self.bend_range_cents / 100)
        # General MIDI takes amplitude as the square of each controller.
        share = self.volume / _USUAL_VOLUME * self.expression / 127
        self.history.append((now, bend, 40 * math.log10(share) if share else -math.inf))
