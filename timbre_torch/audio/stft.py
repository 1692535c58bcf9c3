"""The short-time Fourier transform under every feature: frames, windows, spectra and their power.

Frame t is centred on sample t * hop, and the waveform is taken to be zero beyond its ends.
"""

import functools
import math
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.errors import require

__all__: list[str] = []

# Frames are transformed in chunks, so that memory does not grow with the sound. The CPU's
# chunks fit its cache; a GPU needs large ones to hide its kernel launches.
_CPU_CHUNK_SAMPLES, _DEVICE_CHUNK_SAMPLES = 1 << 19, 1 << 25

_WINDOWS: dict[str, Callable[..., Tensor]] = {
    "hann": torch.hann_window,
    "blackman": torch.blackman_window,
    "blackman-harris": functools.partial(
        torch.signal.windows.general_cosine, a=(0.35875, 0.48829, 0.14128, 0.01168), sym=False
    ),
}


def hop_samples(hop_seconds: float, sample_rate: int) -> int:
    """The whole number of samples nearest to `hop_seconds`."""
    hop = round(hop_seconds * sample_rate)
    require(hop >= 1, f"hop_seconds={hop_seconds} is under one sample at {sample_rate} Hz")
    return hop


def fast_fft_size(size: float) -> int:
    """The least of 4, 5, 6 or 7 times a power of two that reaches `size`."""
    unit = 1 << max(0, math.ceil(size).bit_length() - 3)
    return math.ceil(size / unit) * unit


def even_fft_size(size: float) -> int:
    """The least even `fast_fft_size` that reaches `size`."""
    return 2 * fast_fft_size(size / 2)


def make_window(name: str, size: int, like: Tensor) -> Tensor:
    """A periodic "hann", "blackman" or "blackman-harris" window, of `like`'s type and device."""
    return _WINDOWS[name](size, dtype=like.dtype, device=like.device)


def centred_frames(
    waveform: Tensor, size: int, hop: int, *, ahead: int = 0, first: int = 0, count: int = 0
) -> Tensor:
    """Overlapping frames (..., time, size + ahead) of `waveform` (..., samples), as one view.

    Each has `size` samples around its centre, and `ahead` more after them. There are `count`
    frames from frame `first`; by default, as many as have their centre inside the waveform.
    """
    count = count or (waveform.shape[-1] - 1) // hop + 1 - first
    start = first * hop - size // 2
    stop = start + (count - 1) * hop + size + ahead
    inside, before = waveform[..., max(0, start) : stop], max(0, -start)
    after = stop - start - before - inside.shape[-1]
    return F.pad(inside, (before, after)).unfold(-1, size + ahead, hop)


def frame_spectra(frames: Tensor, window: Tensor, fft_size: int | None = None) -> Tensor:
    """The complex spectra (..., bins) of windowed `frames` (..., size), padded to `fft_size`."""
    return torch.fft.rfft(frames * window, fft_size)


def squared_magnitude(spectra: Tensor) -> Tensor:
    """The power of complex `spectra`, without the root that `abs` would take."""
    return spectra.real.square().addcmul_(spectra.imag, spectra.imag)


def power_spectra(frames: Tensor, window: Tensor, fft_size: int | None = None) -> Tensor:
    """The `squared_magnitude` of `frame_spectra`."""
    return squared_magnitude(frame_spectra(frames, window, fft_size))


def stft(waveform: Tensor, window: Tensor, hop: int, fft_size: int | None = None) -> Tensor:
    """The complex spectra (..., time, bins) of all frames at once, for a short `waveform`."""
    return frame_spectra(centred_frames(waveform, len(window), hop), window, fft_size)


def invertible_stft(waveform: Tensor, window: Tensor, hop: int, pad_mode: str) -> Tensor:
    """Spectra (..., bins, time) in torch's layout, to be changed and given to `inverse_stft`."""
    size = len(window)
    return torch.stft(waveform, size, hop, size, window, pad_mode=pad_mode, return_complex=True)


def inverse_stft(spectra: Tensor, window: Tensor, hop: int, length: int) -> Tensor:
    """The waveform (..., length) of an `invertible_stft`, by overlap-add."""
    return torch.istft(spectra, len(window), hop, window=window, length=length)


def frame_chunks(frames: Tensor, wanted: Tensor, size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The (batch, time) indices of the `wanted` ones among `frames`, a chunk at a time.

    `size` is the number of samples that each frame takes while it is worked on.
    """
    indices = wanted.nonzero()
    step = (_CPU_CHUNK_SAMPLES if wanted.is_cpu else _DEVICE_CHUNK_SAMPLES) // size
    if frames.requires_grad and torch.is_grad_enabled():
        # Autograd keeps every chunk anyway, and would fill a gradient of all frames for each.
        step = len(indices)
    for chunk in indices.split(max(1, step)) if len(indices) else ():
        yield chunk[:, 0], chunk[:, 1]


class Framing:
    """The frames of a batch (batch, samples) whose padding is zero.

    Attributes:
        counts: (batch,), how many frames have their centre inside each waveform.
        valid: (batch, time), true for those frames.
    """

    def __init__(self, batch: Tensor, lengths: Tensor, hop: int) -> None:
        self.batch, self.hop = batch, hop
        self.counts = (lengths - 1) // hop + 1
        time = torch.arange((batch.shape[1] - 1) // hop + 1, device=lengths.device)
        self.valid = time < self.counts[:, None]

    def frames(self, size: int, *, ahead: int = 0, rows: Tensor | slice = slice(None)) -> Tensor:
        """`centred_frames` of the batch, or of some of its `rows`."""
        return centred_frames(self.batch[rows], size, self.hop, ahead=ahead)

    def amplitudes(self) -> Tensor:
        """(batch, time): the norm of the hop around each frame's centre; 0 in padding."""
        return self.frames(self.hop).detach().norm(dim=-1) * self.valid

    def map_power_spectra(
        self, size: int, reduce: Callable[[Tensor], Tensor], num_features: int
    ) -> Tensor:
        """Features (batch, time, num_features) of the power spectrogram, made a chunk at a time.

        `reduce` turns spectra (frames, bins) into (frames, num_features). They are of Hann windows
        of `size` samples in an `even_fft_size`, and a sinusoid's bins sum to its squared amplitude.
        """
        frames, fft_size = self.frames(size), even_fft_size(size)
        window = make_window("hann", size, frames)
        window = window * (4 / fft_size) ** 0.5 / window.norm()
        values = frames.new_zeros(*frames.shape[:2], num_features)
        with without_autocast(frames):  # power spans more than float16's range
            for at in frame_chunks(frames, self.valid, size):
                spectra = frame_spectra(frames[at], window, fft_size)
                # Not `squared_magnitude`, whose last bit differs: cached features must stay valid.
                values[at] = reduce(spectra.real.square() + spectra.imag.square())
        return values


def sample_frames(frames: Tensor, weights: Tensor, count: int) -> Tensor:
    """`count` of each sound's `frames` (batch, time, size), at even quantiles of `weights`
    (batch, time)."""
    total = weights.cumsum(1)
    quantiles = (torch.arange(count, device=total.device) + 0.5) / count
    chosen = torch.searchsorted(total, quantiles * total[:, -1:])
    return frames[torch.arange(len(frames), device=total.device)[:, None], chosen]
