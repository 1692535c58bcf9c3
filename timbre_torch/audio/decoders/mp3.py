"""Finding where MP3 files were joined end to end.

A decoder stops at the length that the first file declares, or where the sample rate changes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

__all__: list[str] = []

_MPEG1_KBPS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_KBPS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_MPEG1_RATES = (44100, 48000, 32000, 0)
_RATE_DIVISORS = {3: 1, 2: 2, 0: 4}  # by the version bits: MPEG 1, 2 and 2.5
_LAYER_3_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")
_ID3_HEADER = re.compile(rb"ID3[\2-\4]\0.([\0-\x7f]{4})", re.DOTALL)
_SYNC_OR_ID3 = re.compile(_LAYER_3_SYNC.pattern + b"|" + _ID3_HEADER.pattern, re.DOTALL)
_PADDING = re.compile(rb"\0*")
_MIN_FRAMES = 3  # fewer in a row are chance, or an encoder's miscount


class _Frame(NamedTuple):
    start: int
    end: int
    format: tuple[int, int]
    """The rate in Hz, and the channels."""
    declared_frames: int | None
    """How many frames follow, if this one holds a Xing or Info header."""


@dataclass
class _Part:
    first: _Frame
    end: int
    frames: int = 1

    def goes_on_with(self, frame: _Frame) -> bool:
        if frame.format != self.first.format:
            return False
        if self.first.declared_frames is None:
            return True
        return frame.declared_frames is None and self.frames <= self.first.declared_frames


def starts_like_mp3(head: bytes) -> bool:
    """Whether `head` is that of a frame or of an ID3 tag."""
    return head.startswith(b"ID3") or bool(_LAYER_3_SYNC.match(head))


def find_concatenated_files(content: bytes) -> list[slice]:
    """Where each of the files lies that were joined to make `content`. Empty unless it is MP3."""
    parts: list[_Part] = []
    for frame in _frames(content):
        if parts and parts[-1].goes_on_with(frame):
            parts[-1].end = frame.end
            parts[-1].frames += 1
        else:
            parts.append(_Part(frame, frame.end))
    return [slice(part.first.start, part.end) for part in parts if part.frames >= _MIN_FRAMES]


def _skip_tags(content: bytes, at: int) -> int:
    """The position after any ID3v2 tags, and their padding, that start at `at`."""
    while tag := _ID3_HEADER.match(content, at):
        size = sum(byte << shift for byte, shift in zip(tag[1], (21, 14, 7, 0), strict=True))
        padding = _PADDING.match(content, tag.end() + size)
        at = padding.end() if padding else len(content)
    return at


def _frames(content: bytes) -> Iterator[_Frame]:
    frame = _frame_at(content, _skip_tags(content, 0))
    while frame:
        yield frame
        frame = _frame_at(content, frame.end) or _next_run(content, frame.end)


def _next_run(content: bytes, at: int) -> _Frame | None:
    """The first frame of the next run of frames, past tags and whatever else lies between."""
    while found := _SYNC_OR_ID3.search(content, at):
        at = found.start()
        if found[0].startswith(b"ID3"):
            at = _skip_tags(content, at)
            continue
        first = last = _frame_at(content, at)
        for _ in range(_MIN_FRAMES - 1):
            last = _frame_at(content, last.end) if last else None
        if first and last and first.format == last.format:
            return first
        at += 1
    return None


def _frame_at(content: bytes, at: int) -> _Frame | None:
    if at + 4 > len(content) or not _LAYER_3_SYNC.match(content, at):
        return None
    _, kind, rates, mode = content[at : at + 4]
    version = kind >> 3 & 3
    is_mpeg1 = version == 3
    kbps = (_MPEG1_KBPS if is_mpeg1 else _MPEG2_KBPS)[rates >> 4]
    rate = _MPEG1_RATES[rates >> 2 & 3] // _RATE_DIVISORS[version]
    if not kbps or not rate:
        return None
    samples, padding = 1152 if is_mpeg1 else 576, rates >> 1 & 1
    size = samples * kbps * 1000 // 8 // rate + padding
    channels = 1 if mode >> 6 == 3 else 2

    side_information = ((17, 32) if is_mpeg1 else (9, 17))[channels - 1]
    header = content[at + 4 + side_information : at + 16 + side_information]
    has_count = header.startswith((b"Xing", b"Info")) and int.from_bytes(header[4:8], "big") & 1
    declared_frames = int.from_bytes(header[8:], "big") if has_count else 0
    return _Frame(at, at + size, (rate, channels), declared_frames or None)
