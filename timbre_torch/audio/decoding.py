"""From a sound file, in whatever state it was left, to its samples."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
import torch

from timbre_torch import limits
from timbre_torch.audio import mp3
from timbre_torch.audio.containers import container_format, read_container
from timbre_torch.audio.mixing import mix_to_mono
from timbre_torch.audio.reading import BLOCK_SAMPLES, HOW_TO_CONVERT, Reading, check_format, checked
from timbre_torch.audio.resampling import resample
from timbre_torch.errors import InputError, require
from timbre_torch.progress import warn

__all__: list[str] = []

FORMAT_NAMES = "WAV, AIFF, FLAC, Ogg, MP3, M4A, MP4 or WebM"
_UNSET_BYTES, _UNSET_FRAMES = 0x7F00_0000, 1 << 40  # a length from here up stands for "not known"


def decode(path: Path) -> tuple[np.ndarray, int]:
    """A file's mono float32 samples `(samples,)` and its rate in Hz."""
    with path.open("rb") as file:
        head = file.peek(8)[:8]
        require(head, "the file is empty (0 bytes)")
        source: BinaryIO = file if file.seekable() else io.BytesIO(file.read())
        if format := container_format(head):
            found = read_container(source, format)
        else:
            # Some MP3 files start with padding.
            found = _read_plain(source if head[0] else io.BytesIO(source.read().lstrip(b"\0")))
    require(len(found.samples), "it holds no samples")
    if found.damaged:
        warn(f"{path} is damaged: what could not be decoded is read as silence")
    if found.cut_short:
        warn(f"{path} is cut short: it ends after {len(found.samples) / found.rate:.2f} s")
    return found.samples, found.rate


def sample_rate_of(path: Path) -> int | None:
    """A file's rate in Hz, from its header where that is enough. None if it cannot be read."""
    try:
        with path.open("rb") as source, _Stream(_Nameless(source)) as file:
            return file.samplerate
    except OSError:
        return None
    except soundfile.LibsndfileError:
        with contextlib.suppress(InputError):
            return decode(path)[1]
        return None


def _read_plain(source: BinaryIO) -> Reading:
    """Read a format that libsndfile knows."""
    head = source.read(8)
    try:
        parts = _joined_mp3_files(source) if mp3.starts_like_mp3(head) else []
        return _read_joined(parts) if parts else _read_whole(source, head)
    except soundfile.LibsndfileError as error:
        if error.code == 1:  # SF_ERR_UNRECOGNISED_FORMAT
            cause = f"it is not {FORMAT_NAMES}"
        else:
            cause = "it is damaged, cut short, or in an encoding that is not supported"
        raise InputError(f"{cause}. {HOW_TO_CONVERT}") from error


def _joined_mp3_files(source: BinaryIO) -> list[bytes]:
    """The files that were joined to make `source`, if there are several."""
    source.seek(0)
    content = source.read()
    parts = mp3.joined_parts(content)
    return [content[part] for part in parts] if len(parts) > 1 else []


def _read_joined(parts: list[bytes]) -> Reading:
    """One after another, at the rate of the first."""
    mono, rate = bytearray(), 0
    for part in parts:
        found = _read_whole(io.BytesIO(part), part[:8])
        rate = rate or found.rate
        limits.SECONDS.check(len(mono) / 4 / rate + len(found.samples) / found.rate, "it")
        samples = resample(torch.from_numpy(found.samples), found.rate, rate)
        mono.extend(samples.contiguous().numpy().data)
    return Reading(np.frombuffer(mono, np.float32), rate)


def _read_whole(source: BinaryIO, head: bytes) -> Reading:
    """Also where the header gives no length, or too short a one."""
    found, left_unread = _read(source)
    if len(found.samples) and not left_unread:
        return found
    source.seek(0)
    content = source.read()
    if not len(found.samples) and head.startswith(b"RIFF"):
        # A recorder left the length at 0. All ones means "to the end of the file".
        at = content.find(b"data") + 4
        return _read(io.BytesIO(content[:at] + b"\xff" * 4 + content[at + 4 :]))[0]
    if left_unread and b"Xing" not in content:
        del found  # so that a long sound is not held twice
        # The length was guessed from the file's size and its first frame's bit rate, which may be
        # 20 times the mean. A blank ID3 tag at the end makes the guess long enough.
        size = min(20 * len(content), 2**28 - 1)
        tag = b"ID3\3\0\0" + bytes(size >> shift & 127 for shift in (21, 14, 7, 0))
        return _read(io.BytesIO(b"".join([content, tag, bytes(size)])))[0]
    return found


def _read(source: BinaryIO) -> tuple[Reading, bool]:
    """The sound as far as its header says, and whether an MP3 file goes on after that."""
    rate, cut_short, left_unread = 0, False, False

    def blocks() -> Iterator[np.ndarray]:
        nonlocal rate, cut_short, left_unread
        source.seek(0)
        # libsndfile is given no file name, so an extension cannot mislead it.
        with _Stream(_Nameless(source)) as file:
            rate, guessed = file.samplerate, file.format == "MP3"
            check_format(rate, file.channels)
            if file.frames < _UNSET_FRAMES and not guessed:
                limits.SECONDS.check(file.frames / rate, "it")
            yield from checked(file.to_the_end(), rate)
            sizes = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", file.extra_info)
            cut_short = bool(sizes and int(sizes[2]) + 64 < int(sizes[1]) < _UNSET_BYTES)
            left_unread = guessed and len(source.read(512)) > 256

    samples = mix_to_mono(blocks)
    return Reading(samples, rate, cut_short), left_unread


class _Stream(soundfile.SoundFile):
    """Read straight through: soundfile's seek after each block fails if the length is unset."""

    def seekable(self) -> bool:
        return False

    def to_the_end(self) -> Iterator[np.ndarray]:
        """Float32 blocks `(samples, channels)`."""
        while len(block := self.read(BLOCK_SAMPLES, dtype="float32", always_2d=True)):
            yield block


class _Nameless:
    """A file without its name, from which soundfile would take `.raw` for a format."""

    def __init__(self, source: BinaryIO) -> None:
        self.source, self.tell = source, source.tell
        self.readinto = source.readinto  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        # A damaged header can point anywhere, and an error here would only be printed.
        with contextlib.suppress(OSError, ValueError, OverflowError):
            self.source.seek(offset, whence)
