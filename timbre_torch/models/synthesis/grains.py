"""Overlap-add of grains that are two hops long."""

from torch import Tensor

__all__: list[str] = []


def cross_faded(before: Tensor, after: Tensor, window: Tensor) -> Tensor:
    """The waveform (batch, time * hop) of grains centred on every hop from the start.

    `before` and `after` (batch, time, hop) are the halves around each centre, and `window` is
    (2 * hop,).
    """
    rising, falling = window.chunk(2)
    waveform = after * falling
    waveform[:, :-1].addcmul_(before[:, 1:], rising)
    return waveform.flatten(1)
