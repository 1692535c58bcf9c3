"""Hundreds of sinusoids at the cost of a few: each frame's are summed in its spectrum.

This is Rodet and Depalle's inverse-FFT synthesis. A sinusoid is spread over six bins by a B-spline,
whose transform, a power of the sinc function, is then divided out. Its errors lie 70 dB down.
"""

import math

import torch
from torch import Tensor

from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.audio.stft import fast_fft_size

__all__: list[str] = []

_ORDER = 6


def _piece_coefficient(power: int, tap: int) -> float:
    """Of the polynomial in a frequency's fraction of a bin that gives one tap's weight."""
    piece, degree = _ORDER - 1 - tap, _ORDER - 1
    terms = (
        (-1) ** knot * math.comb(_ORDER, knot) * (piece - knot) ** (degree - power)
        for knot in range(piece + 1)
    )
    return sum(terms) * math.comb(degree, power) / math.factorial(degree)


_PIECES = [[_piece_coefficient(power, tap) for tap in range(_ORDER)] for power in range(_ORDER)]


def sinusoids(frequency: Tensor, amplitude: Tensor, phase: Tensor, hop: int) -> Tensor:
    """Cross-fade frames of steady sinusoids. Frame t is centred on sample t * hop.

    Args:
        frequency: (batch, time, sinusoids), in cycles a sample. From 0.5 up they are silent.
        amplitude: The same shape, linear.
        phase: The same shape: of a cosine at the frame's centre, in cycles.
        hop: In samples.

    Returns:
        (batch, time * hop). The last frame fades out.
    """
    size = fast_fft_size(4 * hop)
    amplitude, bins = amplitude * (frequency < 0.5), frequency.clamp(0, 0.5) * size
    below = bins.detach().floor()
    with without_autocast(bins):
        weights = _powers(bins - below) @ bins.new_tensor(_PIECES)
    taps = below.long()[..., None] + torch.arange(_ORDER, device=bins.device)
    angle = 2 * torch.pi * phase
    # Real and imaginary parts alternate, as in a complex tensor.
    spectra = bins.new_zeros(*bins.shape[:2], size // 2 + _ORDER, 2)
    for part, turn in enumerate((angle.cos(), angle.sin())):
        values = weights * (amplitude * turn)[..., None]
        spectra[..., part].scatter_add_(2, taps.flatten(2), values.flatten(2))
    frames = torch.fft.irfft(_fold_edges(torch.view_as_complex(spectra)), size, norm="forward")

    time = torch.arange(-hop, hop, device=bins.device, dtype=bins.dtype)
    fade = (1 - time.abs() / hop) / (2 * (time / size).sinc() ** _ORDER)
    return overlap_add(frames[..., -hop:], frames[..., :hop], fade)


def _powers(x: Tensor) -> Tensor:
    powers = [torch.ones_like(x)]
    for _ in range(_ORDER - 1):
        powers.append(powers[-1] * x)
    return torch.stack(powers, -1)


def _fold_edges(spectra: Tensor) -> Tensor:
    """Mirror, in place, the taps under 0 Hz and over the Nyquist frequency into the bins inside."""
    under, over = _ORDER // 2 - 1, _ORDER // 2
    inside = spectra[..., under:-over]
    inside[..., : under + 1] += spectra[..., : under + 1].flip(-1).conj()
    inside[..., -over - 1 :] += spectra[..., -over - 1 :].flip(-1).conj()
    return inside


def overlap_add(before: Tensor, after: Tensor, window: Tensor) -> Tensor:
    """The waveform (batch, time * hop) of grains centred on every hop from the start.

    `before` and `after` (batch, time, hop) are the halves around each centre, and `window` is
    (2 * hop,).
    """
    rising, falling = window.chunk(2)
    waveform = after * falling
    waveform[:, :-1].addcmul_(before[:, 1:], rising)
    return waveform.flatten(1)
