"""What each Triton kernel costs to compile, with no GPU: python -m benchmarks.triton_limits.

Every variant that the launchers allow is built as they would launch it. An argument such as 90
names a compute capability other than 8.0. The exit code is 1 if any is too slow or spills.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from timbre_torch.inference import gpu_trial
from timbre_torch.inference.hmm import gpu as hmm
from timbre_torch.inference.segmental import gpu as segmental

MAX_SECONDS = 10.0
_TWINS = {twin.NAME: twin for twin in (hmm, segmental)}
_POINTERS = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.int32: "*i32",
    torch.int64: "*i64",
}


class Variant(NamedTuple):
    """A kernel that is compiled apart from all others."""

    model: str
    kernel: str
    dtype: torch.dtype
    states: int
    """The most that it serves."""

    def __str__(self) -> str:
        dtype = str(self.dtype).removeprefix("torch.")
        return f"{self.model:10}{self.kernel:10}{dtype:8}{self.states:6}"


class Cost(NamedTuple):
    """Of one variant."""

    warps: int
    seconds: float
    """Of CPU time, the assembler's included."""
    registers: int
    spilled_bytes: int
    """Of each thread's stack, which these kernels have no other use for."""


def variants() -> Iterator[Variant]:
    """All that can be launched."""
    for model, twin in _TWINS.items():
        for kernel, limits in twin.MAX_STATES.items():
            for dtype, most in limits.items():
                for block in sorted({gpu_trial.block(states) for states in range(1, most + 1)}):
                    yield Variant(model, kernel, dtype, block)


def cost(variant: Variant, capability: int = 80) -> Cost:
    """Compile `variant` into an empty cache, and read what it uses from the binary."""
    source, options = _capture_launch(variant)
    target = GPUTarget("cuda", capability, 32)
    with tempfile.TemporaryDirectory() as folder:
        with mock.patch.dict(os.environ, TRITON_CACHE_DIR=folder):
            start = _cpu_seconds()
            compiled = triton.compile(source, target=target, options=options)
            seconds = _cpu_seconds() - start
        (binary := Path(folder, "kernel.cubin")).write_bytes(compiled.asm["cubin"])
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
        usage = subprocess.check_output([tool, "--dump-resource-usage", binary], text=True)
    [(registers, stack)] = re.findall(r"REG:(\d+) STACK:(\d+)", usage)
    return Cost(options["num_warps"], seconds, int(registers), int(stack))


def _capture_launch(variant: Variant) -> tuple[Any, dict[str, int]]:
    """The source and the options, taken from the real launcher by catching its launch."""
    like = torch.empty(0, dtype=variant.dtype)
    if variant.model == hmm.NAME:
        pair = hmm.pair(variant.kernel, hmm.example(like, variant.states, [2]))
    else:
        lattice = segmental.example(like, variant.states, [2], [1])
        pair = segmental.pair(variant.kernel, lattice, [1])
    with mock.patch.object(triton.JITFunction, "run", autospec=True) as run:
        pair.fused()
    (kernel, *values), named = run.call_args
    constants = {name: value for name, value in named.items() if name in kernel.arg_names}
    options = {name: named[name] for name in named.keys() - {"grid", "warmup", *constants}}
    types = [_POINTERS[x.dtype] if torch.is_tensor(x) else "i32" for x in values]
    signature = dict(zip(kernel.arg_names, types + ["constexpr"] * len(constants), strict=True))
    return triton.compiler.ASTSource(kernel, signature, constants), options


def _cpu_seconds() -> float:
    spent = os.times()
    return spent.user + spent.system + spent.children_user + spent.children_system


def main(capability: int = 80) -> bool:
    """Print the table, and say whether all is within bounds."""
    print(f"Triton {triton.__version__}, sm_{capability}")
    print(f"{'model':10}{'kernel':10}{'type':8}states  warps  seconds  registers  spilled bytes")
    costs = []
    for variant in variants():
        costs.append(cost(variant, capability))
        print(str(variant) + "{:7}{:9.1f}{:11}{:15}".format(*costs[-1]), flush=True)
    slowest, spilled = max(c.seconds for c in costs), max(c.spilled_bytes for c in costs)
    print(f"{len(costs)} variants: at most {slowest:.1f} s and {spilled} spilled bytes")
    return slowest <= MAX_SECONDS and not spilled


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:])) else 1)
