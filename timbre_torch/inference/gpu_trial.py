"""A GPU kernel is used only after it has agreed with the tensor code on that device."""

import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

__all__: list[str] = []

TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-9}  # of `Pair.difference`

_MAX_WARPS = 8  # with more, a thread gets 128 registers and not 255
_faults: dict[Hashable, str | None] = {}


class Pair(NamedTuple):
    """One pass over one case, by a kernel and by the tensor code."""

    fused: Callable[[], Any]
    tensor_code: Callable[[], Any]
    comparable: Callable[[Any], Sequence[Tensor]]
    """The parts of either's result that must agree."""

    def difference(self) -> float:
        """Run both, and give the largest |fused - tensor code| / (1 + |tensor code|)."""
        found, wanted = self.comparable(self.fused()), self.comparable(self.tensor_code())
        return max(_difference(*both) for both in zip(found, wanted, strict=True))


def _difference(found: Tensor, wanted: Tensor) -> float:
    if found.shape != wanted.shape:
        return math.inf
    gaps = ((found - wanted).abs() / (1 + wanted.abs())).where(found != wanted, 0)
    return float(gaps.nan_to_num(math.inf, math.inf).max())


def fault(name: str, like: Tensor, block: int, small: Callable[[], list[Pair]]) -> str | None:
    """Why a kernel cannot be used, or None. Each variant is tried once, on `small` cases."""
    variant = name, like.device, like.dtype, block
    if variant not in _faults:
        try:
            with torch.no_grad():
                agrees = all(pair.difference() <= TOLERANCES[like.dtype] for pair in small())
            found = None if agrees else "disagrees with the tensor code"
        except Exception as error:  # a missing compiler or driver can raise anything
            found = failure(error)
        if found:
            message = f"the fused {name} kernel {found}, so the tensor code is used"
            warnings.warn(message, stacklevel=2)
        _faults[variant] = found
    return _faults[variant]


def failure(error: Exception) -> str:
    """One line on what a kernel has raised."""
    text = " ".join(str(error).split())[:200]
    return f"could not be built or run ({type(error).__name__}: {text})"


def block(states: int) -> int:
    """The power of two that holds so many states. The smallest share one, to compile less."""
    return max(8, 1 << (states - 1).bit_length())


def options(threads: int) -> dict[str, int]:
    """Triton's options for a launch that has work for so many threads."""
    warps = {"num_warps": min(_MAX_WARPS, max(1, threads // 32))}
    # Left to itself, NVIDIA's assembler spills a few registers to fit more programs at once.
    return warps if torch.version.hip else warps | {"maxnreg": 255}


def on_device(like: Tensor) -> torch.cuda.device:
    """A context in which Triton launches on the device of `like`, and not on the current one."""
    return torch.cuda.device(like.device if like.is_cuda else -1)


def random_scores(like: Tensor, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Scores for a trial, the same every time, of which a few are impossible.

    They are multiples of 1/1024. Their sums are exact, so rounding never chooses between paths.
    """
    generator = torch.Generator().manual_seed(0)
    drawn = [torch.randn(shape, generator=generator, device="cpu") for shape in shapes]
    scores = [(1024 * values).round() / 1024 for values in drawn]
    return [values.where(values > -1.8, -torch.inf).to(like) for values in scores]
