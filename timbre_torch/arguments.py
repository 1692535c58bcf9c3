"""Converting and checking arguments: arrays, lists and NumPy scalars become tensors and ints."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from timbre_torch.errors import InputError, require

__all__: list[str] = []

ArrayLike = Tensor | np.ndarray | Sequence[Any]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NUMPY = np.ndarray, np.generic  # torch.compile cannot trace their union


def as_tensor(
    name: str, value: Any, device: torch.device | None = None, floats: torch.dtype | None = None
) -> Tensor:
    """A tensor, array, number or nested list as a tensor of its own type, on `device` if given.

    Python's floats have no type of their own. They get `floats`, or else torch's default.
    """
    if not isinstance(value, Tensor):
        if _is_masked(value):
            raise InputError(
                f"{name} has masked values, which would count as data. Give `.filled(value)`; "
                "to an HMM, give `.data` with `observed=~mask`"
            )
        value = _convert_to_tensor(name, value, floats)
    return value if device is None else value.to(device)


def as_floats(
    name: str, value: Any, device: torch.device | None = None, floats: torch.dtype | None = None
) -> Tensor:
    """`as_tensor`, in at least float32. Integers become float64 only if `floats` is that."""
    tensor = as_tensor(name, value, device, floats)
    if tensor.is_complex():
        raise InputError(f"{name} must be real numbers, not {tensor.dtype}")
    if floats == torch.float64 and not tensor.is_floating_point():
        return tensor.double()
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def as_like(name: str, value: Any, like: Tensor) -> Tensor:
    """`as_floats`, with the type and device of `like`, such as a module's parameter."""
    return as_floats(name, value, floats=like.dtype).to(like)


def as_integers(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """`as_tensor`, in int64, for integers of any type."""
    tensor = as_tensor(name, value, device)
    not_integer = tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool
    if not_integer and tensor.numel():  # an empty list has no type of its own
        raise InputError(f"{name} must be whole numbers, not {tensor.dtype}")
    return tensor.long()


def as_labels(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """`as_integers`, for labels and others that may also be booleans or whole floats."""
    tensor = as_tensor(name, value, device)
    is_whole = tensor.is_floating_point() and (
        torch.compiler.is_compiling() or all_true(tensor.frac() == 0)
    )
    return tensor.long() if is_whole or tensor.dtype == torch.bool else as_integers(name, tensor)


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of any type, such as 1e3, which must be at least `least`, as an int."""
    if not isinstance(value, int) and isinstance(number := to_builtin(value), float):
        value = int(number) if number.is_integer() else value
    try:
        count = value if isinstance(value, int) else operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if count < least:
        raise InputError(f"{name} must be at least {least}, not {count}")
    return count


def as_limit(name: str, value: Any) -> Any:
    """`as_count`, for an upper bound: a fraction is rounded up, and inf is allowed."""
    if isinstance(number := to_builtin(value), float) and number >= 1:
        return number if number == math.inf else math.ceil(number)
    return as_count(name, value)


def as_rate(value: Any) -> int:
    """A sample rate of any type as a Python number, which is an int unless it has a fraction."""
    try:
        rate: Any = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"sample_rate must be one number, not {value!r}") from None
    require(0 < rate < math.inf, f"sample_rate must be positive, not {value}")
    return int(rate) if rate == int(rate) else rate


def as_whole_rate(value: Any) -> int:
    """`as_rate`, for what cannot take a fraction of a hertz."""
    return as_count("sample_rate", as_rate(value))


def to_builtin(value: Any) -> Any:
    """`value` as JSON takes it, with Python's numbers and lists for those of NumPy and torch."""
    if isinstance(value, (*_NUMPY, Tensor)):
        return value.tolist()
    if type(value) in (list, tuple):
        return type(value)(to_builtin(item) for item in value)
    if isinstance(value, dict):
        return {to_builtin(key): to_builtin(item) for key, item in value.items()}
    return value


def unwrap_numpy_scalars(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A decorator that gives `function` Python's numbers in place of NumPy's scalars.

    Those keep their own width in arithmetic, so that twice `np.uint8(200)` is 144.
    """

    def unwrap(value: Any) -> Any:
        is_scalar = isinstance(value, _NUMPY) and value.ndim == 0
        return value.item() if is_scalar else value

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        options = {name: unwrap(value) for name, value in options.items()}
        return function(*[unwrap(value) for value in arguments], **options)

    return call


def device_of(*values: Any) -> torch.device | None:
    """The device of the first tensor among `values`, to which the arrays among them can go."""
    for value in values:
        if isinstance(value, Tensor):
            return value.device
    return None


def float_dtype_of(*values: Any) -> torch.dtype | None:
    """float64 if a tensor or array among `values` is that, else None: a value for `floats`."""
    for value in values:
        if isinstance(value, Tensor):
            if value.dtype == torch.float64:
                return torch.float64
        elif isinstance(value, np.ndarray) and value.dtype.type is np.float64:
            return torch.float64
    return None


def all_true(condition: Tensor) -> bool:
    """Whether `condition` holds everywhere; under `torch.vmap`, in all the calls."""
    if not torch.compiler.is_compiling():
        condition = torch.func.debug_unwrap(condition)
    return bool(condition.all())


def is_vmapped(value: Tensor) -> bool:
    """Whether `value` differs among the calls of a `torch.vmap`, and so can decide no shape."""
    return not torch.compiler.is_compiling() and torch.func.debug_unwrap(value).ndim > value.ndim


def expand_to_batch(name: str, value: Tensor, count: int) -> Tensor:
    """(count,), from a number for each of a batch or one for all."""
    if value.squeeze().shape not in ((), (count,)):
        raise shape_error(name, value, f"one number or ({count},)")
    return value.flatten().expand(count)


def expand_to_fit(name: str, value: Tensor, shape: Sequence[int], to_fit: str) -> Tensor:
    """`value`, broadcast to the `shape` that another argument, described by `to_fit`, asks for."""
    try:
        return value.expand(shape)
    except RuntimeError:
        raise shape_error(name, value, f"{tuple(shape)} to fit {to_fit}") from None


def require_shapes(**wanted: tuple[Tensor | None, str]) -> None:
    """Check tensors against shapes such as "batch time 3", in which a word is always one size.

    The error names all their shapes, since any of them may be the wrong one. None is not checked.
    """
    given = [(name, x, shape.split()) for name, (x, shape) in wanted.items() if x is not None]
    sizes: dict[str, int] = {}

    def fits(word: str, size: int) -> bool:
        return size == (int(word) if word.isdigit() else sizes.setdefault(word, size))

    for _, value, words in given:
        if value.ndim != len(words) or not all(map(fits, words, value.shape)):
            (first, its_shape), *others = [(name, _format_shape(own)) for name, _, own in given]
            rules = [f"{first} must be {its_shape}", *(f"{name} {own}" for name, own in others)]
            shapes = [str(tuple(x.shape)) for _, x, _ in given]
            raise InputError(f"{_join_with_and(rules)}, not {_join_with_and(shapes)}")


def shape_error(name: str, value: Tensor, wanted: str) -> InputError:
    """The error for a `value` whose shape is not as `wanted`. It names the shape that was given."""
    return InputError(f"{name} must be {wanted}, not {tuple(value.shape)}")


def _format_shape(words: list[str]) -> str:
    return f"({words[0]},)" if len(words) == 1 else f"({', '.join(words)})"


def _join_with_and(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _is_masked(value: Any) -> bool:
    """Whether `value` is, or lists, a masked array of NumPy's in which something is masked."""
    if isinstance(value, (list, tuple)):
        return any(_is_masked(item) for item in value if not isinstance(item, (int, float)))
    is_subclass = isinstance(value, np.ndarray) and type(value) is not np.ndarray
    return is_subclass and bool(np.ma.is_masked(value))


def _convert_to_tensor(name: str, value: Any, floats: torch.dtype | None) -> Tensor:
    try:
        if isinstance(value, _NUMPY):
            # torch takes no array that is read-only, reversed or in the other byte order.
            native = value.dtype.newbyteorder("=")
            return torch.from_numpy(np.require(value, native, ["C", "W", "A"]))
        if isinstance(value, (list, tuple)) and any(hasattr(item, "shape") for item in value):
            return torch.stack([as_tensor(name, item, floats=floats) for item in value])
        tensor = torch.as_tensor(value, device="cpu")
        if floats is None or tensor.dtype == floats or not tensor.is_floating_point():
            return tensor
        return torch.as_tensor(value, dtype=floats, device="cpu")  # anew, as `tensor` is rounded
    except (TypeError, ValueError, RuntimeError) as error:
        wanted = "a tensor, an array or a list of numbers"
        raise InputError(f"{name} must be {wanted}, not {type(value).__name__}: {error}") from None
