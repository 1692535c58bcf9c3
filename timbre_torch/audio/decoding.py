"""From a sound file, in whatever state it was left, to its samples."""

import contextlib
import io
import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile

from timbre_torch import limits
from timbre_torch.errors import InputError, require
from timbre_torch.progress import warn

__all__: list[str] = []

BLOCK_SAMPLES = 1 << 16
_LOWEST_RATE, _HIGHEST_RATE = 1000, 768_000
_UNSET_BYTES, _UNSET_FRAMES = 0x7F00_0000, 1 << 40  # a length from here up stands for "not known"


class _Stream(soundfile.SoundFile):
    """Read straight through: soundfile's seek after each block fails if the length is unset."""

    def seekable(self) -> bool:
        return False


class _Reading(NamedTuple):
    blocks: list[np.ndarray]
    """Each is (samples, channels)."""
    rate: int
    left_unread: bool
    cut_short: bool


def decode(path: Path) -> tuple[np.ndarray, int]:
    """A file's float32 samples `(channels, samples)` and its rate in Hz."""
    with path.open("rb") as file:
        head = file.peek(8)[:8]
        require(head, "the file is empty (0 bytes)")
        try:
            # Some MP3 files start with padding.
            plain = file.seekable() and head[0]
            found = _read_whole(file if plain else io.BytesIO(file.read().lstrip(b"\0")), head)
        except soundfile.LibsndfileError as error:
            if head[4:] == b"ftyp":
                cause = "M4A and MP4 are not supported"
            elif error.code == 1:  # SF_ERR_UNRECOGNISED_FORMAT
                cause = "it is not WAV, AIFF, FLAC, Ogg or MP3"
            else:
                cause = "it is damaged, cut short, or in an encoding that is not supported"
            raise InputError(f"{cause}. To convert it: ffmpeg -i FILE converted.wav") from error
    require(found.blocks, "it holds no samples")
    channels = np.ascontiguousarray(np.concatenate(found.blocks).T)
    require(np.isfinite(channels).all(), "it holds NaN or infinite samples")
    if found.cut_short:
        warn(f"{path} is cut short: it ends after {channels.shape[1] / found.rate:.2f} s")
    return channels, found.rate


def _read_whole(source: BinaryIO, head: bytes) -> _Reading:
    """Also where the header gives no length, or too short a one."""
    found = _read(source)
    if found.blocks and not found.left_unread:
        return found
    source.seek(0)
    content = source.read()
    if not found.blocks and head.startswith(b"RIFF"):
        # A recorder left the length at 0. All ones means "to the end of the file".
        at = content.find(b"data") + 4
        return _read(io.BytesIO(content[:at] + b"\xff" * 4 + content[at + 4 :]))
    if found.left_unread and b"Xing" not in content:
        # The length was guessed from the file's size and its first frame's bit rate, which may be
        # 20 times the mean. A blank ID3 tag at the end makes the guess long enough.
        size = min(20 * len(content), 2**28 - 1)
        tag = b"ID3\3\0\0" + bytes(size >> shift & 127 for shift in (21, 14, 7, 0)) + bytes(size)
        return _read(io.BytesIO(content + tag))
    return found


def _read(source: BinaryIO) -> _Reading:
    # libsndfile is given no file name, so an extension cannot mislead it.
    with _Stream(_Nameless(source)) as file:
        rate, guessed = file.samplerate, file.format == "MP3"
        fits = _LOWEST_RATE <= rate <= _HIGHEST_RATE
        require(fits, f"its sample rate of {rate} Hz is not from {_LOWEST_RATE} to {_HIGHEST_RATE}")
        limits.CHANNELS.check(file.channels, "it")
        if file.frames < _UNSET_FRAMES and not guessed:
            limits.SECONDS.check(file.frames / rate, "it")
        blocks: list[np.ndarray] = []
        while len(block := file.read(BLOCK_SAMPLES, dtype="float32", always_2d=True)):
            limits.SECONDS.check((len(blocks) * BLOCK_SAMPLES + len(block)) / rate, "it")
            blocks.append(block)
        sizes = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", file.extra_info)
        cut_short = bool(sizes and int(sizes[2]) + 64 < int(sizes[1]) < _UNSET_BYTES)
        return _Reading(blocks, rate, guessed and len(source.read(512)) > 256, cut_short)


class _Nameless:
    """A file without its name, from which soundfile would take `.raw` for a format."""

    def __init__(self, source: BinaryIO) -> None:
        self.source, self.tell = source, source.tell
        self.readinto = source.readinto  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        # A damaged header can point anywhere, and an error here would only be printed.
        with contextlib.suppress(OSError, ValueError, OverflowError):
            self.source.seek(offset, whence)


def mix_to_mono(channels: np.ndarray) -> np.ndarray:
    """The mean `(samples,)` of the live `channels` `(channels, samples)`, in one polarity."""
    if len(channels) == 1:
        return channels[0]
    centred = channels - channels.mean(axis=1, keepdims=True, dtype=np.float64)
    power = np.einsum("ct,ct->c", centred, centred)
    loudest = power.argmax()
    live = power >= 1e-3 * power[loudest]
    # Spaced microphones are often somewhat out of phase; only a near mirror image is turned.
    overlap = np.einsum("ct,t->c", centred, centred[loudest])
    inverted = overlap < -0.7 * np.sqrt(power * power[loudest])
    signs = np.where(inverted == inverted[live.argmax()], 1, -1)
    return np.einsum("c,ct->t", (signs * live / live.sum()).astype(np.float32), channels)
