import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from timbre_torch import inference
from timbre_torch.inference import hmm, segmental, trial
from timbre_torch.inference.hmm import gpu
from timbre_torch.inference.hmm.chain import as_chain
from timbre_torch.inference.segmental.lattice import as_lattice

NEEDS_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def hmm_scores(device="cpu"):
    generator = torch.Generator().manual_seed(0)
    shapes = (3,), (3, 3), (2, 6, 3)
    return [torch.randn(shape, generator=generator).to(device).requires_grad_() for shape in shapes]


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])
def test_the_fused_kernels_equal_the_tensor_code(device):
    pytest.importorskip("triton")
    script = Path(__file__).with_name("interpreted.py")
    environment = os.environ | {"TRITON_INTERPRET": str(int(device == "cpu"))}
    child = subprocess.run(
        [sys.executable, script, device], env=environment, capture_output=True, text=True
    )
    assert child.stdout == "6 variants agree\n", child.stderr[-3000:]


@pytest.mark.parametrize(("kind", "block"), [("fp32", 16), ("fp64", 4)])
def test_the_fused_kernels_compile_for_sm_80(kind, block):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from timbre_torch.kernels.cuda import hmm as hmm_fused
    from timbre_torch.kernels.cuda import segmental as segmental_fused

    types = dict.fromkeys(["lengths", "path", "choices", "chosen"], "*i64")
    types |= dict.fromkeys(["score", "counts", "entering", "leaving"], "*fp64")
    constants = {"BEST": kind == "fp64", "BLOCK": block, "RING": 64}
    kernels = [hmm_fused.forward, hmm_fused.smooth, hmm_fused.backtrace]
    for kernel in [*kernels, segmental_fused.forward, segmental_fused.backtrace]:
        parameters = inspect.signature(kernel.fn).parameters
        signature = {
            name: "constexpr"
            if name in constants
            else "i32"
            if p.annotation is int
            else types.get(name, f"*{kind}")
            for name, p in parameters.items()
        }
        source = triton.compiler.ASTSource(
            kernel, signature, {k: v for k, v in constants.items() if k in parameters}
        )
        compiled = triton.compile(source, target=GPUTarget("cuda", 80, 32))
        assert ".target sm_80" in compiled.asm["ptx"] and compiled.asm["cubin"]


@pytest.mark.parametrize("fault", ["could not be built", "disagrees"])
def test_a_kernel_that_fails_its_trial_is_replaced_with_one_warning(fault, monkeypatch, recwarn):
    def launch(*arguments, **options):
        if fault != "disagrees":
            raise ImportError("no triton")

    wanted = inference.hmm_posteriors(*hmm_scores()).detach()
    monkeypatch.setattr(trial, "_verdicts", {})
    monkeypatch.setattr(gpu, "_launch", launch)
    monkeypatch.setattr(hmm.passes, "twin", lambda device: gpu)
    with torch.no_grad():
        assert_close(inference.hmm_posteriors(*hmm_scores()), wanted)
    assert [fault in str(warning.message) for warning in recwarn] == [True]


def test_deterministic_mode_avoids_the_kernel_that_adds_atomically(monkeypatch):
    scores = [x.detach() for x in hmm_scores()]
    wanted = inference.hmm_transition_counts(*scores)
    monkeypatch.setattr(hmm.passes, "twin", lambda device: gpu)
    monkeypatch.setattr(gpu, "_usable", lambda chain: True)
    monkeypatch.setattr(gpu, "_forward", hmm.plain.forward)
    monkeypatch.setattr(gpu, "_smooth", lambda *_: pytest.fail("the kernel was launched"))
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert_close(inference.hmm_transition_counts(*scores), wanted)


def test_each_device_gets_its_twin():
    for package in (hmm, segmental):
        names = [
            package.passes.twin(torch.device(kind)).__name__ for kind in ("cpu", "cuda", "mps")
        ]
        assert [name.rpartition(".")[2] for name in names] == ["cpu", "gpu", "plain"]


def test_the_tensor_code_stays_on_its_device_and_never_reads_a_value():
    """A meta tensor has no values, and does not mix with one on the CPU."""
    chain, _ = as_chain(*hmm_scores("meta"), torch.empty(2, dtype=torch.long, device="meta"), None)
    score, predicted = hmm.plain.forward(chain, False, True)
    results = [
        *hmm.plain.smooth(chain, predicted, score, True),
        hmm.plain.backtrace(chain, predicted),
    ]
    results += torch.autograd.grad(score.sum(), chain.emissions)
    initial, transition, emissions = hmm_scores("meta")
    lattice, durations = as_lattice(initial, transition, transition, emissions)
    _, *kept = segmental.plain.forward(lattice, durations, False)
    results += segmental.plain.smooth(lattice, durations, *kept, True)
    results += segmental.plain.backtrace(lattice, durations, *kept)
    assert all(result.is_meta for result in results)


def everything(initial, transition, emissions):
    lengths = torch.tensor([6, 4], device=emissions.device)
    total = inference.hmm_log_likelihood(initial, transition, emissions, lengths)
    total = total + inference.segmental_log_partition(
        initial, transition, transition, emissions, lengths
    )
    given = initial.detach(), transition.detach(), emissions.detach(), lengths
    cut = inference.segmental_viterbi(*given[:2], *given[1:])
    return total, inference.hmm_posteriors(*given), inference.hmm_viterbi(*given).path, cut.path


def test_the_public_functions_run_on_meta_tensors():
    total, *rest = everything(*hmm_scores("meta"))
    total.sum().backward()
    assert [tuple(x.shape) for x in rest if x.is_meta] == [(2, 6, 3), (2, 6), (2, 6)]


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])
@pytest.mark.parametrize("way", ["compiled", "autocast"])
def test_compiled_and_under_autocast(way, device):
    def results(function, device):
        found = function(*(scores := hmm_scores(device)))
        return found, torch.autograd.grad(found[0].sum(), scores)

    wanted = results(everything, "cpu")
    if way == "compiled":
        found = results(torch.compile(everything, backend="aot_eager", fullgraph=True), device)
    else:
        with torch.autocast(device, torch.bfloat16):
            found = results(everything, device)
    assert_close(found, wanted, check_device=False)
