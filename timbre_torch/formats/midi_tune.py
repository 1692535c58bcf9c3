"""A Standard MIDI File as the notes that an instrument plays."""

import io
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

import mido
import numpy as np

from timbre_torch.errors import InputError, require
from timbre_torch.files import PathLike, read_bytes
from timbre_torch.models.sourcefilter.tune import Controller, TuneNote

__all__: list[str] = []

_DRUM_CHANNEL = 9
_DEFAULT_TEMPO = 500_000  # microseconds a beat
_LAST_NOTE_SECONDS = 0.5  # at least, for a key that is never let go
# Controllers, by their numbers.
_DATA_COARSE, _VOLUME, _EXPRESSION, _DATA_FINE, _PEDAL = 6, 7, 11, 38, 64
_OTHER_PARAMETERS, _PARAMETER_FINE, _PARAMETER_COARSE = (98, 99), 100, 101
_SOUND_OFF, _RESET, _NOTES_OFF = 120, 121, 123
_USUAL_VOLUME = 100
# What mido raises on a damaged file.
_DAMAGE = OSError, EOFError, ValueError, LookupError, TypeError, mido.KeySignatureError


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
    drums, now = 0, 0.0
    for now, message in _timed(_parsed(path)):
        if getattr(message, "channel", None) == _DRUM_CHANNEL:
            drums += message.type == "note_on" and message.velocity > 0
        elif not message.is_meta and hasattr(message, "channel"):
            channels[message.channel].take(now, message)
    notes = [note for channel in channels.values() for note in channel.notes(now)]
    require(notes, f"{path} holds {'only drums' if drums else 'no notes'}")
    return Tune(sorted(notes, key=lambda note: note[:4]), drums)


def _parsed(path: PathLike) -> mido.MidiFile:
    content = read_bytes(path)
    if content.startswith(b"RIFF") and content[8:12] == b"RMID":
        content = content[max(0, content.find(b"MThd")) :]
    require(content.startswith(b"MThd"), f"{path} is not a MIDI file")
    try:
        song = mido.MidiFile(file=io.BytesIO(_known_chunks(content)), clip=True)
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged: {str(error) or 'it ends too soon'}") from error
    require(song.type in (0, 1), f"{path} is of MIDI type {song.type}. Save it as type 0 or 1")
    has_time = song.ticks_per_beat > 0 or song.ticks_per_beat & 0xFF
    require(has_time, f"{path} is damaged: its ticks have no length")
    return song


def _known_chunks(content: bytes) -> bytes:
    """The file without makers' own chunks, which the standard says to skip and mido refuses."""
    chunks, start = [], 0
    while start < len(content):
        stop = start + 8 + int.from_bytes(content[start + 4 : start + 8], "big")
        if content[start : start + 4] in (b"MThd", b"MTrk"):
            chunks.append(content[start:stop])
        start = stop
    return b"".join(chunks)


def _timed(song: mido.MidiFile) -> Iterator[tuple[float, mido.Message]]:
    """The messages of all tracks in order, each with its time in seconds."""
    events: list[tuple[int, mido.Message]] = []
    for track in song.tracks:
        ticks = np.cumsum([message.time for message in track]).tolist()
        events += zip(ticks, track, strict=True)
    has_beats = song.ticks_per_beat > 0
    if has_beats:
        tick_seconds = _DEFAULT_TEMPO / 1e6 / song.ticks_per_beat
    else:  # SMPTE time: frames a second, negated, and ticks a frame
        frames = -(song.ticks_per_beat >> 8)
        tick_seconds = 1 / ((29.97 if frames == 29 else frames) * (song.ticks_per_beat & 0xFF))
    now, last_tick = 0.0, 0
    for tick, message in sorted(events, key=lambda event: event[0]):
        now, last_tick = now + (tick - last_tick) * tick_seconds, tick
        if message.type == "set_tempo" and has_beats:
            tick_seconds = message.tempo / 1e6 / song.ticks_per_beat
        yield now, message


class _Channel:
    """One channel's keys, pedal and controllers, as its messages arrive."""

    def __init__(self) -> None:
        self.down: dict[int, deque[_Key]] = defaultdict(deque)
        self.sustained: list[_Key] = []
        self.ended: list[tuple[_Key, float]] = []
        self.pedal = False
        self.wheel, self.bend_range, self.bend_range_cents = 0, 2, 0
        self.parameter: dict[int, int] = {}
        self.volume, self.expression = _USUAL_VOLUME, 127
        self.history = [(-math.inf, 0.0, 0.0)]  # seconds, bend in semitones and gain in dB

    def take(self, now: float, message: mido.Message) -> None:
        """Follow one message."""
        if message.type == "note_on" and message.velocity:
            self._end_sustained(now, message.note)  # the string is struck anew
            self.down[message.note].append(_Key(now, message.note, message.velocity))
        elif message.type in ("note_on", "note_off"):
            self._let_go(now, message.note)
        elif message.type == "pitchwheel":
            self.wheel = message.pitch
            self._record(now)
        elif message.type == "control_change":
            self._control(now, message.control, message.value)
            self._record(now)

    def notes(self, end: float) -> list[TuneNote]:
        """All notes. Those that still sound at the file's `end` stop there."""
        left = [*self.sustained, *(key for keys in self.down.values() for key in keys)]
        ended = self.ended + [(key, max(end, key.start + _LAST_NOTE_SECONDS)) for key in left]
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
            key = self.down[number].popleft()
            if self.pedal:
                self.sustained.append(key)
            else:
                self.ended.append((key, now))

    def _end_sustained(self, now: float, number: int | None = None) -> None:
        self.ended += [(key, now) for key in self.sustained if number in (None, key.number)]
        self.sustained = [key for key in self.sustained if number not in (None, key.number)]

    def _record(self, now: float) -> None:
        bend = self.wheel / 8192 * (self.bend_range + self.bend_range_cents / 100)
        # General MIDI takes amplitude as the square of each controller.
        share = self.volume / _USUAL_VOLUME * self.expression / 127
        self.history.append((now, bend, 40 * math.log10(share) if share else -math.inf))
