"""Reading and writing sound files."""

import contextlib
import io
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile
import torch
from torch import Tensor

from timbre_torch.arguments import ArrayLike, as_rate, as_whole_rate
from timbre_torch.audio.decoders import BLOCK_SAMPLES, container_format
from timbre_torch.audio.decoders.libsndfile import header_sample_rate, read_libsndfile
from timbre_torch.audio.resampling import resample
from timbre_torch.audio.waveforms import as_mono, as_samples, finite_samples
from timbre_torch.errors import InputError, error_prefix, require
from timbre_torch.files import PathLike, write_atomically
from timbre_torch.progress import warn

__all__ = ["read", "write"]

# Extension -> libsndfile's container and sample format.
_FORMATS = {
    "wav": ("WAV", "PCM_16"),
    "aif": ("AIFF", "PCM_16"),
    "aiff": ("AIFF", "PCM_16"),
    "flac": ("FLAC", "PCM_16"),
    "ogg": ("OGG", "VORBIS"),
    "mp3": ("MP3", "MPEG_LAYER_III"),
}
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)


def read(path: PathLike, sample_rate: int | None = None) -> tuple[Tensor, int]:
    """Read a WAV, AIFF, FLAC, Ogg, MP3, M4A, MP4 or WebM file as mono, whatever its extension.

    Channels are averaged, with dead ones left out and inverted ones turned over. Level and DC
    offset stay as they are. A video gives its first sound track.

    Args:
        path: The file.
        sample_rate: The rate in Hz to resample to. The default is the file's own.

    Returns:
        The float32 waveform (samples,) on the CPU, with full scale at 1; and its rate in Hz.

    >>> from importlib.resources import files
    >>> waveform, rate = read(files("timbre_torch") / "data/demo/flute/flute_B4.flac", 16000)
    >>> waveform.ndim, rate
    (1, 16000)
    """
    path = Path(path).expanduser()
    try:
        samples, file_rate = _decode(path)
    except (OSError, ValueError) as error:  # also ours, or a name that the locale cannot spell
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
    rate = file_rate if sample_rate is None else as_rate(sample_rate)
    return resample(torch.from_numpy(samples), file_rate, rate), rate


def read_sample_rate(path: Path) -> int | None:
    """A file's rate in Hz, from its header where that is enough. None if it cannot be read."""
    try:
        with path.open("rb") as source:
            return header_sample_rate(source)
    except OSError:
        return None
    except soundfile.LibsndfileError:
        with contextlib.suppress(InputError):
            return _decode(path)[1]
        return None


def write(path: PathLike, waveform: ArrayLike, sample_rate: int) -> None:
    """Write a mono sound file atomically, making its folder if need be.

    Args:
        path: Its extension names the format: wav, aif, aiff or flac, with 16 bits; ogg or mp3.
        waveform: (samples,), on any device. Floats beyond full scale (1.0) are clipped.
            Integers of 8, 16 or 32 bits have their type's full scale.
        sample_rate: In Hz, up to 192000.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(f"{folder}/loud.flac", torch.tensor([0.5, -3.0]), 8000)
    ...     read(f"{folder}/loud.flac")
    (tensor([ 0.5000, -1.0000]), 8000)
    """
    path = Path(path).expanduser()
    with error_prefix(f"cannot write {path}"):
        content = encode(waveform, sample_rate, path.suffix.removeprefix("."))
    write_atomically(path, content)


def encode(waveform: ArrayLike, sample_rate: int, format: str) -> bytes:
    """The bytes of a sound file of `waveform` (samples,); `format` is an extension, as "wav".

    MP3 knows only a few rates, so any other is resampled to the next one up, or to 48 kHz.
    """
    require(format.lower() in _FORMATS, f"unknown format '{format}': use {', '.join(_FORMATS)}")
    waveform = torch.from_numpy(finite_samples(as_mono(as_samples(waveform))))
    require(len(waveform), "the waveform holds no samples")
    sample_rate = as_whole_rate(sample_rate)
    require(sample_rate <= 192_000, f"the sample rate {sample_rate} is not 1 to 192000 Hz")
    container, subtype = _FORMATS[format.lower()]
    if container == "MP3":
        mp3_rate = next((rate for rate in _MP3_RATES if rate >= sample_rate), _MP3_RATES[-1])
        waveform, sample_rate = resample(waveform, sample_rate, mp3_rate), mp3_rate
    buffer = io.BytesIO()
    with soundfile.SoundFile(buffer, "w", sample_rate, 1, subtype, format=container) as file:
        # The Vorbis encoder puts each write on the stack, which a long one overflows.
        for block in waveform.split(BLOCK_SAMPLES):
            file.write(block.clamp(-1, 1).numpy())
    return buffer.getvalue()


def _decode(path: Path) -> tuple[np.ndarray, int]:
    """A file's mono float32 samples `(samples,)` and its rate in Hz."""
    with path.open("rb") as file:
        head = file.peek(8)[:8]
        require(head, "the file is empty (0 bytes)")
        source: BinaryIO = file if file.seekable() else io.BytesIO(file.read())
        if format := container_format(head):
            # PyAV is slow to import, and most collections never need it.
            from timbre_torch.audio.decoders.ffmpeg import read_container

            sound = read_container(source, format)
        else:
            # Some MP3 files start with padding.
            sound = read_libsndfile(source if head[0] else io.BytesIO(source.read().lstrip(b"\0")))
    require(len(sound.samples), "it holds no samples")
    if sound.damaged:
        warn(f"{path} is damaged: what could not be decoded is read as silence")
    if sound.cut_short:
        warn(f"{path} is cut short: it ends after {len(sound.samples) / sound.rate:.2f} s")
    return sound.samples, sound.rate
