"""Sound files in and out, resampling, and trimming a note to where it sounds."""

import functools
import io
import math
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor, nn

from timbre_torch.audio.decoding import decode, mix_to_mono
from timbre_torch.errors import InputError, require
from timbre_torch.files import PathLike, write_atomically

__all__ = ["read", "resample", "trim_silence", "write"]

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
_BLOCK_SAMPLES = 1 << 16
_FRAME_SECONDS = 0.01
_MIN_FLOOR_FRAMES = 8


def read(path: PathLike, sample_rate: int | None = None) -> tuple[Tensor, int]:
    """Read a WAV, AIFF, FLAC, Ogg or MP3 file, whatever its extension.

    Returns the mono float32 waveform `(samples,)` and its rate in Hz, which is the file's own
    unless `sample_rate` is given. Channels are averaged, with dead ones left out and inverted
    ones turned over. Level and DC offset stay as they are.
    """
    path = Path(path).expanduser()
    try:
        channels, file_rate = decode(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:  # ours, or a name that this system's locale cannot spell
        raise InputError(f"cannot read {path}: {error}") from error
    waveform = torch.from_numpy(mix_to_mono(channels))
    if sample_rate is None:
        return waveform, file_rate
    return resample(waveform, file_rate, sample_rate), sample_rate


def write(path: PathLike, waveform: Tensor, sample_rate: int) -> None:
    """Write `waveform` `(samples,)` atomically, in the format that the extension names.

    WAV, AIFF and FLAC get 16 bits. Samples beyond full scale (1.0) are clipped.
    """
    path = Path(path).expanduser()
    try:
        content = encode(waveform, sample_rate, path.suffix.removeprefix("."))
    except InputError as error:
        raise InputError(f"cannot write {path}: {error}") from error
    write_atomically(path, content)


def encode(waveform: Tensor, sample_rate: int, format: str) -> bytes:
    """The bytes of a sound file of `waveform` `(samples,)`; `format` is an extension, as "wav".

    MP3 knows only a few rates, so any other is resampled to the next one up, or to 48 kHz.
    """
    require(format.lower() in _FORMATS, f"unknown format '{format}': use {', '.join(_FORMATS)}")
    _require_mono(waveform)
    require(len(waveform), "the waveform holds no samples")
    require(0 < sample_rate <= 192_000, f"the sample rate {sample_rate} is not 1 to 192000 Hz")
    container, subtype = _FORMATS[format.lower()]
    waveform = waveform.detach().cpu().float()
    if container == "MP3":
        mp3_rate = next((rate for rate in _MP3_RATES if rate >= sample_rate), _MP3_RATES[-1])
        waveform, sample_rate = resample(waveform, sample_rate, mp3_rate), mp3_rate
    buffer = io.BytesIO()
    with soundfile.SoundFile(buffer, "w", sample_rate, 1, subtype, format=container) as file:
        # The Vorbis encoder puts each write on the stack, which a long one overflows.
        for block in waveform.clamp(-1, 1).split(_BLOCK_SAMPLES):
            file.write(block.numpy())
    return buffer.getvalue()


def resample(waveform: Tensor, from_rate: int, to_rate: int) -> Tensor:
    """Resample `(..., samples)` to `(..., ceil(samples * to_rate / from_rate))`; rates in Hz.

    The response is flat to 0.9 of the lower Nyquist frequency and 90 dB down beyond that Nyquist.
    """
    for rate in (from_rate, to_rate):
        require(rate > 0 and rate == int(rate), f"sample rate {rate} is not a positive integer")
    if from_rate == to_rate or waveform.numel() == 0:
        return waveform
    common = math.gcd(int(from_rate), int(to_rate))
    down, up = int(from_rate) // common, int(to_rate) // common
    if down * up > 1_000_000:  # the number of taps in the polyphase filter
        return _resample_by_fft(waveform, down, up)
    with torch.device("cpu"):  # where torchaudio works out its filter and the result's length
        return _resampler(down, up, waveform.dtype, waveform.device)(waveform.contiguous())


def trim_silence(waveform: Tensor, sample_rate: int, *, range_db: float = 60.0) -> Tensor:
    """The part of `waveform` `(samples,)` from the start of its sound to the end.

    Silence is whatever lies more than `range_db` under the loudest 10 ms, and a floor of
    background noise at either end. A constant signal gives an empty tensor.
    """
    _require_mono(waveform)
    require(range_db > 0, f"range_db must be positive, not {range_db}")
    samples = waveform.detach().cpu().float().numpy()
    # Frames are counted from the end of any padding, so that padding changes nothing.
    start, stop = _span(samples != 0)
    first, last = _span(samples[start:stop][1:] != samples[start:stop][:-1])
    if first == last:
        return waveform[:0]
    start, stop = start + first, start + last + 1

    size = min(max(2, round(_FRAME_SECONDS * sample_rate)), stop - start)
    count = (stop - start) // size
    frames = samples[start : start + count * size].reshape(count, size)
    centred = frames - frames.mean(axis=1, keepdims=True)  # which leaves out DC
    power = np.einsum("fs,fs->f", centred, centred) / size
    threshold = power.max() * 10 ** (-range_db / 10)
    first, last = _span(power >= threshold)
    frames, power = frames[first:last], power[first:last]
    first += _count_floor_frames(frames, power)
    last -= _count_floor_frames(frames[::-1, ::-1], power[::-1])
    start, stop = start + first * size, stop if last == count else start + last * size

    # From the nearest frame to the nearest sample.
    head, tail = samples[start : start + size], samples[stop - size : stop][::-1]
    before, after = (_span((edge[1:] - edge[0]) ** 2 > threshold)[0] for edge in (head, tail))
    return waveform[start + before : stop - after]


def _require_mono(waveform: Tensor) -> None:
    require(waveform.ndim == 1, f"a waveform has shape (samples,), not {tuple(waveform.shape)}")
    finite = np.isfinite(waveform.detach().cpu().float().numpy()).all()
    require(finite, "the waveform holds NaN or infinite samples")


@functools.lru_cache(maxsize=16)
def _resampler(down: int, up: int, dtype: torch.dtype, device: torch.device) -> nn.Module:
    from torchaudio.transforms import Resample  # slow to import

    with (
        torch.device("cpu"),
        torch.inference_mode(False),
    ):  # the cached filter must serve autograd too
        return Resample(
            down,
            up,
            "sinc_interp_kaiser",
            lowpass_filter_width=64,
            rolloff=0.95,
            beta=10.0,
            dtype=torch.float64,
        ).to(device, dtype)


def _resample_by_fft(waveform: Tensor, down: int, up: int) -> Tensor:
    """Resample by exactly `up / down`, in memory that does not grow with their product."""
    length = waveform.shape[-1]
    margin = 256 * math.ceil(down / up)  # keeps the end from ringing into the start
    periods = math.ceil((length + margin) / down)
    bins = periods * min(down, up) // 2 + 1
    spectrum = torch.fft.rfft(waveform, periods * down, norm="forward")[..., :bins]
    ramp = torch.linspace(10, 0, bins, dtype=waveform.dtype, device=waveform.device).clamp(max=1)
    spectrum = spectrum * torch.sin(ramp * math.pi / 2) ** 2
    resampled = torch.fft.irfft(spectrum, periods * up, norm="forward")
    return resampled[..., : math.ceil(length * up / down)]


def _span(mask: np.ndarray) -> tuple[int, int]:
    """The slice bounds from the first true element of `mask` to the last; empty if none is."""
    content = mask.tobytes()
    return max(0, content.find(1)), content.rfind(1) + 1


def _count_floor_frames(frames: np.ndarray, power: np.ndarray) -> int:
    """How many of the first `frames` `(count, size)`, of `power` `(count,)`, are background."""
    window = _MIN_FLOOR_FRAMES
    floor = np.median(power[: 2 * window])
    if power.max() < 30 * floor:  # 15 dB
        return 0
    rise = int(np.argmax(power > 16 * floor))  # 12 dB
    if rise < window:
        return 0
    count = _span(power[:rise] <= 2 * floor)[1]
    if count < window:
        return 0
    # Level alone cannot tell a floor from a quiet start or a lingering decay. Those have the
    # spectrum of the louder sound next to them, and a floor does not.
    quiet = _unit_spectrum(frames[(count - window) // 2 :][:window])
    loud = _unit_spectrum(frames[min(rise, len(frames) - window) :][:window])
    return count if (quiet * loud).sum() < 0.2 else 0


_hanning = functools.lru_cache(maxsize=16)(np.hanning)


def _unit_spectrum(frames: np.ndarray) -> np.ndarray:
    """The power spectrum, of norm 1, of consecutive `frames` `(count, size)`."""
    samples = frames.ravel()
    power = np.abs(np.fft.rfft((samples - samples.mean()) * _hanning(len(samples)))) ** 2
    return power / max(np.sqrt((power**2).sum()), 1e-300)
