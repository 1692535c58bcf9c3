"""Decoding WAV, AIFF, FLAC, Ogg and MP3 through libsndfile, also where the header is wrong."""

import contextlib
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import soundfile
import torch

from timbre_torch import limits
from timbre_torch.audio.decoders import BLOCK_SAMPLES, FORMAT_NAMES, HOW_TO_CONVERT, mp3
from timbre_torch.audio.decoders.blocks import DecodedSound, check_blocks, check_format, mix_to_mono
from timbre_torch.audio.resampling import resample
from timbre_torch.errors import InputError

__all__: list[str] = []

_UNSET_BYTES, _UNSET_FRAMES = 0x7F00_0000, 1 << 40  # a length from here up stands for "not known"


def header_sample_rate(source: BinaryIO) -> int:
    """The rate in Hz that the header gives. Raises `LibsndfileError` for an unknown format."""
    with _Stream(_NamelessFile(source)) as file:
        return file.samplerate


def read_libsndfile(source: BinaryIO) -> DecodedSound:
    """Decode a seekable file in a format that libsndfile knows."""
    head = source.read(8)
    try:
        parts = _split_mp3_files(source) if mp3.starts_like_mp3(head) else []
        return _read_concatenated(parts) if parts else _read_whole(source, head)
    except soundfile.LibsndfileError as error:
        if error.code == 1:  # SF_ERR_UNRECOGNISED_FORMAT
            cause = f"it is not {FORMAT_NAMES}"
        else:
            cause = "it is damaged, cut short, or in an encoding that is not supported"
        raise InputError(f"{cause}. {HOW_TO_CONVERT}") from error


def _split_mp3_files(source: BinaryIO) -> list[bytes]:
    """The files that were joined to make `source`, if there are several."""
    source.seek(0)
    content = source.read()
    parts = mp3.find_concatenated_files(content)
    return [content[part] for part in parts] if len(parts) > 1 else []


def _read_concatenated(parts: list[bytes]) -> DecodedSound:
    """The MP3 files `parts` one after another, at the rate of the first."""
    mono, rate = bytearray(), 0
    for part in parts:
        sound = _read_whole(io.BytesIO(part), part[:8])
        rate = rate or sound.rate
        limits.SECONDS.check(len(mono) / 4 / rate + len(sound.samples) / sound.rate, "it")
        samples = resample(torch.from_numpy(sound.samples), sound.rate, rate)
        mono.extend(samples.contiguous().numpy().data)
    return DecodedSound(np.frombuffer(mono, np.float32), rate)


def _read_whole(source: BinaryIO, head: bytes) -> DecodedSound:
    """All of one file, also where its header gives no length, or too short a one."""
    sound, left_unread = _read_declared_length(source)
    if len(sound.samples) and not left_unread:
        return sound
    source.seek(0)
    content = source.read()
    if not len(sound.samples) and head.startswith(b"RIFF"):
        # A recorder left the length at 0. All ones means "to the end of the file".
        at = content.find(b"data") + 4
        return _read_declared_length(io.BytesIO(content[:at] + b"\xff" * 4 + content[at + 4 :]))[0]
    if left_unread and b"Xing" not in content:
        del sound  # so that a long sound is not held twice
        # The length was guessed from the file's size and its first frame's bit rate, which may be
        # 20 times the mean. A blank ID3 tag at the end makes the guess long enough.
        size = min(20 * len(content), 2**28 - 1)
        tag = b"ID3\3\0\0" + bytes(size >> shift & 127 for shift in (21, 14, 7, 0))
        return _read_declared_length(io.BytesIO(b"".join([content, tag, bytes(size)])))[0]
    return sound


def _read_declared_length(source: BinaryIO) -> tuple[DecodedSound, bool]:
    """The sound as far as its header says, and whether an MP3 file goes on after that."""
    rate, cut_short, left_unread = 0, False, False

    def blocks() -> Iterator[np.ndarray]:
        nonlocal rate, cut_short, left_unread
        source.seek(0)
        # libsndfile is given no file name, so an extension cannot mislead it.
        with _Stream(_NamelessFile(source)) as file:
            rate, length_is_guess = file.samplerate, file.format == "MP3"
            check_format(rate, file.channels)
            if file.frames < _UNSET_FRAMES and not length_is_guess:
                limits.SECONDS.check(file.frames / rate, "it")
            yield from check_blocks(file.read_blocks(), rate)
            # libsndfile's log has the declared and the real size of the samples, if they differ.
            sizes = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", file.extra_info)
            cut_short = bool(sizes and int(sizes[2]) + 64 < int(sizes[1]) < _UNSET_BYTES)
            left_unread = length_is_guess and len(source.read(512)) > 256

    samples = mix_to_mono(blocks)
    return DecodedSound(samples, rate, cut_short), left_unread


class _Stream(soundfile.SoundFile):
    """Read straight through: soundfile's seek after each block fails if the length is unset."""

    def seekable(self) -> bool:
        return False

    def read_blocks(self) -> Iterator[np.ndarray]:
        """Float32 blocks `(samples, channels)`."""
        while len(block := self.read(BLOCK_SAMPLES, dtype="float32", always_2d=True)):
            yield block


class _NamelessFile:
    """A file without its name, from which soundfile would take `.raw` for a format."""

    def __init__(self, source: BinaryIO) -> None:
        self.source, self.tell = source, source.tell
        self.readinto = source.readinto  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        # A damaged header can point anywhere, and an error here would only be printed.
        with contextlib.suppress(OSError, ValueError, OverflowError):
            self.source.seek(offset, whence)
