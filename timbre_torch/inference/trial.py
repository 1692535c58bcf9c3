"""A GPU kernel is used only after it has agreed with the tensor code on that device."""

import warnings
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

__all__: list[str] = []

_verdicts: dict[Hashable, bool] = {}


def trusted(
    name: str, variant: Hashable, results: Callable[[], tuple[Sequence[Tensor], Sequence[Tensor]]]
) -> bool:
    """Whether the kernel's `results` on a small case equal the tensor code's. Asked only once."""
    if (name, variant) not in _verdicts:
        try:
            with torch.no_grad():
                pairs = zip(*results(), strict=True)
            agree = all(a.shape == b.shape and torch.allclose(a, b, 1e-4, 1e-4) for a, b in pairs)
            fault = None if agree else "disagrees with the tensor code"
        except Exception as error:  # a missing compiler or driver can raise anything
            fault = f"could not be built or run ({type(error).__name__}: {str(error)[:200]})"
        if fault:
            message = f"the fused {name} kernel {fault}, so the tensor code is used"
            warnings.warn(message, stacklevel=2)
        _verdicts[name, variant] = fault is None
    return _verdicts[name, variant]


def block(size: int) -> int:
    """The power of two that holds `size` lanes."""
    return max(2, 1 << (size - 1).bit_length())


def warps(lanes: int) -> int:
    """For a tile of so many lanes: about 32 to a thread."""
    return min(16, max(1, lanes // 1024))


def on_device(like: Tensor) -> torch.cuda.device:
    """A context in which Triton launches on the device of `like`, and not on the current one."""
    return torch.cuda.device(like.device if like.is_cuda else -1)


def random_scores(like: Tensor, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Scores for a trial, the same every time, of which a few are impossible."""
    generator = torch.Generator().manual_seed(0)
    scores = [torch.randn(shape, generator=generator, device="cpu") for shape in shapes]
    return [values.where(values > -1.8, -torch.inf).to(like) for values in scores]
