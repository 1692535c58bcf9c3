"""A device that computes on the CPU but is as strict as CUDA, to find device mixes without a GPU.

    with fake_device() as device, copies_to_cpu(at_most=8):
        scores = model.to(device)(batch.to(device), lengths)
        scores.sum().backward()
    assert scores.device == device

As on CUDA, an operation refuses tensors of both devices, but for 0-dim CPU tensors, CPU indices
and copies. It also refuses a CPU generator and `.numpy()`. Compare results after `.cpu()`, and
call `backward` inside the block. Our own operators take their tensor code, so keep inputs small.
Under `torch.use_deterministic_algorithms`, it refuses what torch 2.7 or later refuses on CUDA.

The device is torch's PrivateUse1, which cannot be unregistered. It always says that it is not
available, so Lightning, data loaders and torch.compile pass it by, as they do an absent GPU. It
would displace a real accelerator, so on a machine that has one the test is skipped.
"""

import contextlib
import functools
import re
import types

import pytest
import torch

aten = torch.ops.aten
_COPIES = {aten.copy_, aten._to_copy}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_NONDETERMINISTIC = re.compile(
    r"median\.dim|kthvalue|histc|\.put|unpool|nll_loss"
    r"|(adaptive|fractional|linear|cubic|reflection|grid_sampler|ctc).*_backward"
)
_watchers: list[list[int]] = []


@contextlib.contextmanager
def fake_device():
    """The device. Inside the block autograd starts no threads, which would break later forks."""
    if not hasattr(torch._C, "_acc") or torch.accelerator.is_available():
        pytest.skip("the fake device needs a recent torch, and no real accelerator")
    _register()
    run_backward = torch.autograd._engine_run_backward

    def in_this_thread(*args, **kwargs):  # for each run, since `inference_mode` resets the setting
        with torch.autograd.set_multithreading_enabled(False):
            return run_backward(*args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.autograd, "_engine_run_backward", in_this_thread)
        yield torch.device("fake", 0)


@contextlib.contextmanager
def copies_to_cpu(*, at_most):
    """Fail if one copy from the device holds more than `at_most` numbers. Gives their sizes."""
    sizes = []
    _watchers.append(sizes)
    try:
        yield sizes
    finally:
        _watchers.pop()
    assert max(sizes, default=0) <= at_most, f"{max(sizes)} numbers were copied to the CPU"


class DeviceTensor(torch.Tensor):
    """A tensor on the fake device, whose numbers are in a CPU tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        with torch.inference_mode(False):  # or it could not be a view of an ordinary tensor
            self = cls._make_wrapper_subclass(
                cls, values.shape, dtype=values.dtype, device="fake:0", **layout
            )
        self._values_on_cpu = values
        return self

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        if operator.namespace == "timbre_torch":
            key = torch._C.DispatchKey.CompositeExplicitAutograd
            return operator._op_dk(key, *args, **kwargs or {})
        return _compute(operator, *args, **kwargs or {})

    # With these two, `nn.Module.to` keeps each parameter's identity, as it does for CUDA.
    def __tensor_flatten__(self):
        return ["_values_on_cpu"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return DeviceTensor(inner["_values_on_cpu"])

    def __repr__(self):
        return f"DeviceTensor({self._values_on_cpu})"

    def __format__(self, spec):
        return format(self._values_on_cpu, spec)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert fake:0 device type tensor to numpy")
        return self.detach().cpu().numpy()


def _compute(operator, *args, **kwargs):
    """Run an operator on the CPU, and put its results where CUDA would."""
    _refuse_mixes(operator, args, kwargs)
    if torch.are_deterministic_algorithms_enabled() and _NONDETERMINISTIC.search(str(operator)):
        raise RuntimeError(f"{operator} has no deterministic implementation on fake:0")
    result = operator(*_map(_on_cpu, args), **{key: _on_cpu(x) for key, x in kwargs.items()})
    target = args[0].device if operator.overloadpacket is aten.copy_ else kwargs.get("device")
    if target is not None and target.type == "cpu":
        for sizes in _watchers if operator.overloadpacket in _COPIES else []:
            sizes.append(result.numel())
        return result
    given = {id(_on_cpu(x)): x for x in _leaves(args, kwargs) if isinstance(x, torch.Tensor)}

    def on_device(value):
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) not in given:
            return DeviceTensor(value.resolve_conj().resolve_neg())
        changed = given[id(value)]  # in place, perhaps in its shape too
        if (changed.shape, changed.stride()) != (value.shape, value.stride()):
            with torch._C._DisableTorchDispatch():
                changed.data = DeviceTensor(value)
        return changed

    return _map(on_device, result)


def _map(function, value):
    """For nested lists and tuples. Torch's pytree functions would take most of a test's time."""
    if isinstance(value, (list, tuple)):
        return type(value)([_map(function, item) for item in value])
    return function(value)


def _leaves(args, kwargs):
    leaves = []
    _map(leaves.append, [*args, *kwargs.values()])
    return leaves


def _on_cpu(value):
    if isinstance(value, DeviceTensor):
        return value._values_on_cpu
    return torch.device("cpu") if isinstance(value, torch.device) else value


def _refuse_mixes(operator, args, kwargs):
    if operator.overloadpacket in _COPIES:
        return
    if operator.overloadpacket in _INDEXING and isinstance(args[0], DeviceTensor):
        args = args[0], *args[2:]
    written = args[0] if operator._schema.is_mutable else None
    for value in _leaves(args, kwargs):
        on_cpu = isinstance(value, torch.Tensor) and not isinstance(value, DeviceTensor)
        if (on_cpu and (value.ndim or value is written)) or isinstance(value, torch.Generator):
            raise RuntimeError(f"Expected the same device, but {operator} got fake:0 and cpu")


@functools.cache
def _register():
    """Once for the process. The library that is returned must stay alive."""
    # Autograd counts devices at its first run. If it saw this one, it would start a thread.
    with torch.inference_mode(False), torch.enable_grad():
        torch.ones((), requires_grad=True).exp().backward()
    module = types.SimpleNamespace(
        is_available=lambda: False,
        is_initialized=lambda: False,
        device_count=lambda: 0,
        current_device=lambda: 0,
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        manual_seed_all=lambda seed: None,
        _is_in_bad_fork=lambda: False,
    )
    torch.utils.backend_registration._setup_privateuseone_for_python_backend("fake", module)
    library = torch.library.Library("aten", "IMPL")
    for operator in (
        aten.empty.memory_format,
        aten.empty_strided.default,
        aten.copy_.default,
        aten.tril_indices.default,
        aten.triu_indices.default,
    ):
        library.impl(operator, functools.partial(_compute, operator), "PrivateUse1")
    return library
