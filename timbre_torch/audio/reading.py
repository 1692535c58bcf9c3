"""What each decoder gives, and the checks that it makes on the way."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from timbre_torch import limits
from timbre_torch.errors import require

__all__: list[str] = []

BLOCK_SAMPLES = 1 << 16
HOW_TO_CONVERT = "To convert it: ffmpeg -i FILE converted.wav"
_LOWEST_RATE, _HIGHEST_RATE = 1000, 768_000


class Reading(NamedTuple):
    """A decoded sound."""

    samples: np.ndarray
    """Mono float32, (samples,)."""
    rate: int
    cut_short: bool = False
    damaged: bool = False
    """Some of it could not be decoded, and is silence."""


def check_format(rate: int, channels: int) -> None:
    """Refuse a sample rate or a number of channels that is out of range."""
    fits = _LOWEST_RATE <= rate <= _HIGHEST_RATE
    require(fits, f"its sample rate of {rate} Hz is not from {_LOWEST_RATE} to {_HIGHEST_RATE}")
    limits.CHANNELS.check(channels, "it")


def checked(blocks: Iterable[np.ndarray], rate: int) -> Iterator[np.ndarray]:
    """Blocks `(samples, channels)` as `(channels, samples)`, while finite and within the limit."""
    samples = 0
    for block in blocks:
        samples += len(block)
        limits.SECONDS.check(samples / rate, "it")
        require(np.isfinite(block).all(), "it holds NaN or infinite samples")
        yield np.ascontiguousarray(block.T)
