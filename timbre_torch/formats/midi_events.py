"""The channel messages of a Standard MIDI File, with their times.

mido's reader is not used: it drops the delay before a meta event that it does not know, and refuses
a whole file over an odd key signature. Only the tempo matters here, so all others are skipped.
"""

from collections.abc import Iterator
from typing import NamedTuple

from timbre_torch.errors import InputError, require
from timbre_torch.files import PathLike, read_bytes

__all__: list[str] = []

NOTE_OFF, NOTE_ON, CONTROL, PITCH_BEND = 0x80, 0x90, 0xB0, 0xE0
_ONE_BYTE_KINDS = 0xC0, 0xD0
_SYSTEM, _META = 0xF0, 0xFF
_TEMPO, _END_OF_TRACK = 0x51, 0x2F
_DEFAULT_TEMPO = 500_000  # microseconds a beat


class Message(NamedTuple):
    """What a channel is told at a time in seconds."""

    seconds: float
    kind: int
    channel: int
    data: bytes


class _Event(NamedTuple):
    tick: int
    status: int
    """That of a channel message, or the type of a meta event, which is under 0x80."""
    data: bytes


def read_messages(path: PathLike) -> tuple[list[Message], float]:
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
        elif status >= NOTE_OFF:
            messages.append(Message(now, status & 0xF0, status & 0x0F, data))
    return messages, now


class _Reader:
    """The bytes of a track, in turn."""

    def __init__(self, content: bytes) -> None:
        self.content, self.place = content, 0

    def take(self, count: int) -> bytes:
        """The next bytes."""
        if self.place + count > len(self.content):
            raise ValueError("a track ends in the middle of an event")
        self.place += count
        return self.content[self.place - count : self.place]

    def number(self) -> int:
        """The next variable-length quantity."""
        value = 0
        for _ in range(4):
            (byte,) = self.take(1)
            value = value << 7 | byte & 0x7F
            if byte < 0x80:
                return value
        raise ValueError("a time or a length is too large")


def _tracks(content: bytes) -> Iterator[_Reader]:
    """The track chunks. The standard says to skip any others."""
    start = 0
    while start + 8 <= len(content):
        stop = start + 8 + int.from_bytes(content[start + 4 : start + 8])
        if content[start : start + 4] == b"MTrk":
            if stop > len(content):
                raise ValueError("it ends too soon")
            yield _Reader(content[start + 8 : stop])
        start = stop


def _events(track: _Reader) -> Iterator[_Event]:
    tick, running_status = 0, 0
    while track.place < len(track.content):
        tick += track.number()
        (status,) = track.take(1)
        if status == _META:
            (kind,) = track.take(1)
            yield _Event(tick, kind & 0x7F, track.take(track.number()))
            if kind == _END_OF_TRACK:
                return
        elif status >= _SYSTEM:
            track.take(track.number())
        else:
            if status >= NOTE_OFF:
                running_status = status
            elif running_status:  # the status is left out when it repeats
                track.place -= 1
            else:
                raise ValueError("a track starts with a message of no kind")
            data = track.take(1 if running_status & 0xF0 in _ONE_BYTE_KINDS else 2)
            yield _Event(tick, running_status, bytes(min(byte, 0x7F) for byte in data))
