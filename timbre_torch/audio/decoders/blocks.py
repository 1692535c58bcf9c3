"""What every decoder does with its blocks of samples: check them, and mix them to mono."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from timbre_torch import limits
from timbre_torch.errors import require

__all__: list[str] = []

_LOWEST_RATE, _HIGHEST_RATE = 1000, 768_000


class DecodedSound(NamedTuple):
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


def check_blocks(blocks: Iterable[np.ndarray], rate: int) -> Iterator[np.ndarray]:
    """Blocks `(samples, channels)` as `(channels, samples)`, while finite and within the limit."""
    samples = 0
    for block in blocks:
        samples += len(block)
        limits.SECONDS.check(samples / rate, "it")
        require(np.isfinite(block).all(), "it holds NaN or infinite samples")
        yield np.ascontiguousarray(block.T)


def mix_to_mono(read_blocks: Callable[[], Iterable[np.ndarray]]) -> np.ndarray:
    """The float32 mean `(samples,)` of the live channels, in one polarity.

    Which channels are dead or inverted is known only at the end, and the channels of a long sound
    are too large to keep. So the first block decides, and if the whole sound says otherwise it is
    read again.

    Args:
        read_blocks: Gives the sound from its start, as float32 blocks `(channels, samples)`.
    """
    mono = bytearray()  # grows in place, where joining arrays would take twice the memory
    statistics, weights = _ChannelStatistics(), None
    for block in read_blocks():
        statistics.add(block)
        if weights is None:
            weights = statistics.weights()
        mono.extend(_weighted_sum(block, weights))
    if weights is not None and not np.array_equal(weights, statistics.weights()):
        mono, weights = bytearray(), statistics.weights()
        for block in read_blocks():
            mono.extend(_weighted_sum(block, weights))
    return np.frombuffer(mono, np.float32)


def _weighted_sum(block: np.ndarray, weights: np.ndarray) -> bytes:
    return (block[0] if len(block) == 1 else np.einsum("c,ct->t", weights, block)).tobytes()


class _ChannelStatistics:
    """The running mean and scatter matrix of the channels."""

    def __init__(self) -> None:
        self.count, self.mean, self.scatter = 0, np.zeros(1), np.zeros((1, 1))

    def add(self, block: np.ndarray) -> None:
        if len(block) == 1:
            return
        count, mean = block.shape[1], block.mean(axis=1, dtype=np.float64)
        centred, shift = block - mean[:, None], mean - self.mean
        share = count / (self.count + count)
        within = np.einsum("ct,dt->cd", centred, centred)
        between = np.outer(shift, shift) * self.count * share
        self.scatter = self.scatter + within + between
        self.mean = self.mean + shift * share
        self.count += count

    def weights(self) -> np.ndarray:
        """Each channel's share `(channels,)` of the mix: 0 if dead, negative if inverted."""
        power = self.scatter.diagonal()
        loudest = power.argmax()
        live = power >= 1e-3 * power[loudest]
        # Spaced microphones are often somewhat out of phase; only a near mirror image is turned.
        inverted = self.scatter[loudest] < -0.7 * np.sqrt(power * power[loudest])
        signs = np.where(inverted == inverted[live.argmax()], 1, -1)
        return (signs * live / live.sum()).astype(np.float32)
