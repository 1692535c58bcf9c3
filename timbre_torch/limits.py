"""Sizes past which an input is refused before it takes time or memory."""

import os
from typing import NamedTuple

from timbre_torch.errors import InputError, require

__all__: list[str] = []


class Limit(NamedTuple):
    """An upper bound, which an environment variable can raise."""

    variable: str
    default: int
    unit: str

    def value(self) -> float:
        """The limit in force."""
        text = os.environ.get(self.variable) or self.default
        try:
            value = float(text)
        except ValueError:
            raise InputError(f"{self.variable} must be a number, not '{text}'") from None
        require(value > 0, f"{self.variable} must be positive, not {text}")
        return value

    def check(self, amount: float, what: str) -> None:
        """Refuse `what` if its `amount` is over the limit."""
        if not amount <= (limit := self.value()):
            excess = f"{what} is over the limit of {limit:.12g} {self.unit}, with {amount:.6g}"
            raise InputError(f"{excess}. The environment variable {self.variable} raises it")


SECONDS = Limit("TIMBRE_TORCH_MAX_SECONDS", 3600, "seconds")
CHANNELS = Limit("TIMBRE_TORCH_MAX_CHANNELS", 64, "channels")
MODEL_NUMBERS = Limit("TIMBRE_TORCH_MAX_MODEL_NUMBERS", 250_000_000, "numbers")


def batch_bytes(device_type: str) -> float:
    """About how much memory one batch may take."""
    default = 256 if device_type == "cpu" else 2048
    return Limit("TIMBRE_TORCH_BATCH_MB", default, "MB").value() * 2**20
