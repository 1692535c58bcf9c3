"""Reading a Standard MIDI File as the notes that an instrument plays.

mido's reader is not used: it drops the delay before a meta event that it does not know, and refuses
a whole file over an odd key signature. Only the tempo matters here, so all others are skipped.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from timbre_torch.errors import InputError, require
from timbre_torch.files import PathLike, read_bytes
from timbre_torch.note_event import NoteEvent

__all__: list[str] = []

_NOTE_OFF, _NOTE_ON, _CONTROL, _PITCH_BEND = 0x80, 0x90, 0xB0, 0xE0
_ONE_BYTE_KINDS = 0xC0, 0xD0
_SYSTEM, _META = 0xF0, 0xFF
_TEMPO, _END_OF_TRACK = 0x51, 0x2F
_DEFAULT_TEMPO = 500_000  # microseconds a beat
_DRUM_CHANNEL = 9
_MIN_UNRELEASED_SECONDS = 0.5  # of a key that has no note-off
# Controllers, by their numbers.
_DATA_COARSE, _VOLUME, _EXPRESSION, _DATA_FINE, _PEDAL = 6, 7, 11, 38, 64
_OTHER_PARAMETERS, _PARAMETER_FINE, _PARAMETER_COARSE = (98, 99), 100, 101
_SOUND_OFF, _RESET, _NOTES_OFF = 120, 121, 123
_DEFAULT_VOLUME = 100
_WHEEL_CENTRE = 8192


class Controller(NamedTuple):
    """A value that holds from each of the rising `seconds` until the next."""

    seconds: np.ndarray
    values: np.ndarray

    def at(self, seconds: np.ndarray) -> np.ndarray:
        """The value at each time."""
        return self.values[np.searchsorted(self.seconds, seconds, side="right") - 1]


class TuneNote(NamedTuple):
    """A note that lasts while its key is down or held by the pedal, and how it is played."""

    event: NoteEvent
    dynamic: float
    bend_semitones: Controller
    gain_db: Controller


class Tune(NamedTuple):
    """The notes in order of their starts, and how many drum strokes were left out."""

    notes: list[TuneNote]
    drums: int


class _Message(NamedTuple):
    """A channel message, at its time in seconds."""

    seconds: float
    kind: int
    channel: int
    data: bytes


class _Event(NamedTuple):
    tick: int
    status: int
    """That of a channel message, or the type of a meta event, which is under 0x80."""
    data: bytes


class _KeyPress(NamedTuple):
    start: float
    number: int
    velocity: int


def read_tune(path: PathLike) -> Tune:
    """Read a file of type 0 or 1, with its tempo changes, pedal, pitch bend and volume."""
    channels: dict[int, _Channel] = defaultdict(_Channel)
    messages, seconds = _read_messages(path)
    drums = 0
    for message in messages:
        if message.channel == _DRUM_CHANNEL:
            drums += message.kind == _NOTE_ON and message.data[1] > 0
        else:
            channels[message.channel].receive(message)
    notes = [note for channel in channels.values() for note in channel.notes(seconds)]
    require(notes, f"{path} holds {'only drums' if drums else 'no notes'}")
    notes.sort(key=lambda note: (note.event.start, note.event.end, note.event.midi, note.dynamic))
    return Tune(notes, drums)


class _Channel:
    """One channel's keys, pedal and controllers, as its messages arrive."""

    def __init__(self) -> None:
        self.down: dict[int, deque[_KeyPress]] = defaultdict(deque)
        self.sustained: list[_KeyPress] = []
        self.ended: list[tuple[_KeyPress, float]] = []
        self.last_note_off: dict[int, float] = {}
        self.pedal = False
        self.wheel, self.bend_range, self.bend_range_cents = 0, 2, 0
        self.parameter: dict[int, int] = {}
        self.volume, self.expression = _DEFAULT_VOLUME, 127
        self.history = [(-math.inf, 0.0, 0.0)]  # seconds, bend in semitones and gain in dB

    def receive(self, message: _Message) -> None:
        """Follow one message."""
        now, kind, _, data = message
        if kind == _NOTE_ON and data[1]:
            self._end_sustained(now, data[0])  # the string is struck anew
            self.down[data[0]].append(_KeyPress(now, data[0], data[1]))
        elif kind in (_NOTE_ON, _NOTE_OFF):
            self._note_off(now, data[0])
        elif kind == _PITCH_BEND:
            self.wheel = (data[1] << 7 | data[0]) - _WHEEL_CENTRE
            self._record_controllers(now)
        elif kind == _CONTROL:
            self._control_change(now, data[0], data[1])
            self._record_controllers(now)

    def notes(self, end: float) -> list[TuneNote]:
        """All notes. Those that still sound at the file's `end` stop there."""
        ended = self.ended + [(key, end) for key in self.sustained]
        for key in (key for presses in self.down.values() for key in presses):
            # Some programs let a key go once, however often they have pressed it.
            stop = self.last_note_off.get(key.number, -math.inf)
            if stop <= key.start:
                stop = max(end, key.start + _MIN_UNRELEASED_SECONDS)
            ended.append((key, stop))
        seconds, bend, gain = np.array(self.history).T
        controllers = Controller(seconds.copy(), bend), Controller(seconds.copy(), gain)
        return [
            TuneNote(NoteEvent(key.start, stop, key.number), key.velocity / 128, *controllers)
            for key, stop in ended
        ]

    def _control_change(self, now: float, number: int, value: int) -> None:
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
                    self._note_off(now, key)
        if not self.pedal or number == _SOUND_OFF:
            self._end_sustained(now)

    def _note_off(self, now: float, number: int) -> None:
        if self.down[number]:
            key, self.last_note_off[number] = self.down[number].popleft(), now
            if self.pedal:
                self.sustained.append(key)
            else:
                self.ended.append((key, now))

    def _end_sustained(self, now: float, number: int | None = None) -> None:
        self.ended += [(key, now) for key in self.sustained if number in (None, key.number)]
        self.sustained = [key for key in self.sustained if number not in (None, key.number)]

    def _record_controllers(self, now: float) -> None:
        bend = self.wheel / _WHEEL_CENTRE * (self.bend_range + self.bend_range_cents / 100)
        # General MIDI takes amplitude as the square of each controller.
        share = self.volume / _DEFAULT_VOLUME * self.expression / 127
        self.history.append((now, bend, 40 * math.log10(share) if share else -math.inf))


def _read_messages(path: PathLike) -> tuple[list[_Message], float]:
    """The messages of all tracks of a file of type 0 or 1 in order, and its length in seconds."""
    content = read_bytes(path)
    if content.startswith(b"RIFF") and content[8:12] == b"RMID":
        content = content[max(0, content.find(b"MThd")) :]
    require(content.startswith(b"MThd") and len(content) >= 14, f"{path} is not a MIDI file")
    kind, division = int.from_bytes(content[8:10]), int.from_bytes(content[12:14], signed=True)
    require(kind in (0, 1), f"{path} is of MIDI type {kind}. Save it as type 0 or 1")
    require(division > 0 or division & 0xFF, f"{path} is damaged: its ticks have no length")
    try:
        events = [event for track in _tracks(content) for event in _events(track)]
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error

    if division > 0:
        tick_seconds = _DEFAULT_TEMPO / 1e6 / division
    else:  # SMPTE time: frames a second, negated, and ticks a frame
        frames = -(division >> 8)
        tick_seconds = 1 / ((29.97 if frames == 29 else frames) * (division & 0xFF))
    messages, now, last_tick = [], 0.0, 0
    for tick, status, data in sorted(events, key=lambda event: event.tick):
        now, last_tick = now + (tick - last_tick) * tick_seconds, tick
        if status == _TEMPO and division > 0:
            tick_seconds = int.from_bytes(data[:3]) / 1e6 / division
        elif status >= _NOTE_OFF:
            messages.append(_Message(now, status & 0xF0, status & 0x0F, data))
    return messages, now


class _TrackReader:
    """The bytes of a track, in turn."""

    def __init__(self, content: bytes) -> None:
        self.content, self.position = content, 0

    def read(self, count: int) -> bytes:
        """The next bytes."""
        if self.position + count > len(self.content):
            raise ValueError("a track ends in the middle of an event")
        self.position += count
        return self.content[self.position - count : self.position]

    def read_varint(self) -> int:
        """The next variable-length quantity."""
        value = 0
        for _ in range(4):
            (byte,) = self.read(1)
            value = value << 7 | byte & 0x7F
            if byte < 0x80:
                return value
        raise ValueError("a time or a length is too large")


def _tracks(content: bytes) -> Iterator[_TrackReader]:
    """The track chunks. The standard says to skip any others."""
    start = 0
    while start + 8 <= len(content):
        stop = start + 8 + int.from_bytes(content[start + 4 : start + 8])
        if content[start : start + 4] == b"MTrk":
            if stop > len(content):
                raise ValueError("it ends too soon")
            yield _TrackReader(content[start + 8 : stop])
        start = stop


def _events(track: _TrackReader) -> Iterator[_Event]:
    tick, running_status = 0, 0
    while track.position < len(track.content):
        tick += track.read_varint()
        (status,) = track.read(1)
        if status == _META:
            (kind,) = track.read(1)
            yield _Event(tick, kind & 0x7F, track.read(track.read_varint()))
            if kind == _END_OF_TRACK:
                return
        elif status >= _SYSTEM:
            track.read(track.read_varint())
        else:
            if status >= _NOTE_OFF:
                running_status = status
            elif running_status:  # the status is left out when it repeats
                track.position -= 1
            else:
                raise ValueError("a track starts with a message of no kind")
            data = track.read(1 if running_status & 0xF0 in _ONE_BYTE_KINDS else 2)
            yield _Event(tick, running_status, bytes(min(byte, 0x7F) for byte in data))
