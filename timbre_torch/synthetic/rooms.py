"""A note as another player would give it, in another room."""

import torch
from torch import Tensor

from timbre_torch.features.frames import fast_size
from timbre_torch.features.profile import HOP, MAX_FRAMES, RATE

__all__: list[str] = []

_SAMPLES = MAX_FRAMES * HOP + RATE // 4
_RESPONSE_SAMPLES = RATE
_MAX_SEMITONES = 2.5
_CUT_SHARE = 0.2


def elsewhere(note: Tensor, generator: torch.Generator) -> tuple[Tensor, float]:
    """A `note` (samples,) at 16 kHz, retuned, perhaps cut short, in a random room and some noise.

    Also returns the factor on its pitch.
    """
    draws = torch.rand(8, generator=generator).tolist()
    shift, cut, length, decay, wet, damping, hiss, colour = draws
    note, factor = _retuned(note, _MAX_SEMITONES * (2 * shift - 1))
    if cut < _CUT_SHARE:
        left = (0.25 + length) * RATE - torch.arange(len(note)).to(note)
        note = note * (left / (0.06 * RATE)).clamp(0, 1)

    time = torch.arange(_RESPONSE_SAMPLES) / RATE
    seconds = 0.2 * 10**decay  # to fall by 60 dB
    tail = torch.randn(len(time), generator=generator) * 1000 ** (-time / seconds) * (time > 0.004)
    size = 2 * fast_size((_SAMPLES + len(time)) / 2)
    hz = torch.fft.rfftfreq(size, 1 / RATE)
    room = torch.fft.rfft(tail / tail.norm(), size) / (1 + damping * hz / 3000)
    response = 1 + 10 ** ((26 * wet - 20) / 20) * room
    sound = torch.fft.irfft(torch.fft.rfft(note, size) * response.to(note.device))[:_SAMPLES]

    spectrum = torch.randn(len(hz), 2, generator=generator) / (50 + hz[:, None]) ** colour
    noise = torch.fft.irfft(torch.view_as_complex(spectrum))[:_SAMPLES].to(note)
    level = sound.abs().max() * 10 ** (-(45 + 40 * hiss) / 20)
    return sound + noise * level / noise.std(), factor


def _retuned(note: Tensor, semitones: float) -> tuple[Tensor, float]:
    """The note resampled about so many semitones down, and the exact factor on its pitch."""
    size = 2 * fast_size(len(note) / 2 + HOP)
    wanted = size if size < 4096 else 256 * round(size * 2 ** (semitones / 12) / 256)
    stretched = torch.fft.irfft(torch.fft.rfft(note, size), wanted)
    return stretched[: len(note) * wanted // size + 1], size / wanted
