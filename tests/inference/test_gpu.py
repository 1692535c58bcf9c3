import importlib
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import torch
from packaging.version import Version
from torch.testing import assert_close

from timbre_torch import inference
from timbre_torch.inference import gpu_trial, hmm, segmental
from timbre_torch.inference.hmm import gpu
from timbre_torch.inference.hmm.chain import as_chain
from timbre_torch.inference.segmental import gpu as segmental_gpu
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
    assert child.stdout == "18 variants agree\n", child.stderr[-3000:]


@pytest.fixture
def limits():
    pytest.importorskip("triton")
    return importlib.import_module("benchmarks.triton_limits")


@pytest.mark.parametrize(
    ("launcher", "kernel", "dtype"),
    [
        (gpu, "forward", torch.float32),
        (gpu, "smooth", torch.float64),
        (gpu, "backtrace", torch.float64),
        (segmental_gpu, "forward", torch.float32),
        (segmental_gpu, "backtrace", torch.float64),
    ],
)
def test_each_kernel_compiles_soon_and_spills_nothing_at_its_limit(launcher, kernel, dtype, limits):
    states = launcher.MAX_STATES[kernel][dtype]
    cost = limits.cost(limits.Variant(launcher.NAME, kernel, dtype, states))
    is_measured = Version(metadata.version("triton")) >= Version("3.8")
    assert cost.spilled_bytes <= (0 if is_measured else 8)  # older compilers spill two registers
    assert cost.seconds <= 2 * limits.MAX_SECONDS  # with room for a slow machine


@pytest.mark.slow
def test_every_variant_compiles_soon_and_spills_nothing(limits):
    assert limits.main()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("over", [0, 1])
def test_a_kernel_is_launched_up_to_its_limit_and_no_further(dtype, over, monkeypatch):
    launched, like = [], torch.empty(0, dtype=dtype)
    monkeypatch.setattr(gpu_trial, "fault", lambda *_: None)
    for twin in (gpu, segmental_gpu):
        monkeypatch.setattr(twin, "_launch", lambda name, *_, **__: launched.append(name))

    def chain(kernel):
        return gpu.example(like, gpu.MAX_STATES[kernel][dtype] + over, [2])

    def lattice(kernel):
        states = segmental_gpu.MAX_STATES[kernel][dtype] + over
        return segmental_gpu.example(like, states, [2], [1, 10_000])

    for kernel, best in ("forward", False), ("viterbi", True):
        gpu.forward(chain(kernel), best, True)
        segmental_gpu.forward(lattice(kernel), [1, 10_000], best)
    gpu.smooth(case := chain("smooth"), case.emissions, like.new_ones(1, 1), True)
    gpu.backtrace(case := chain("backtrace"), case.emissions)
    case = lattice("backtrace")
    segmental_gpu.backtrace(case, [1, 10_000], case.emissions, case.emissions)
    assert len(launched) == (0 if over else 7)


@pytest.mark.parametrize("wrong", [[1.0, 0.0], [torch.nan, -torch.inf], [1.0], [1.1, -torch.inf]])
def test_a_difference_is_not_hidden_by_infinities_nan_or_broadcasting(wrong):
    def difference(found):
        results = lambda: [torch.tensor(found)], lambda: [torch.tensor([1.0, -torch.inf])]
        return gpu_trial.Pair(*results, list).difference()

    assert difference([1.0, -torch.inf]) == 0 and difference(wrong) > 0.04


@pytest.mark.parametrize("fault", ["could not be built", "disagrees"])
def test_a_kernel_that_fails_its_trial_is_replaced_with_one_warning(fault, monkeypatch, recwarn):
    def launch(*arguments, **options):
        if fault != "disagrees":
            raise ImportError("no triton")

    monkeypatch.setattr(hmm.passes, "twin", lambda device: hmm.plain)
    wanted = inference.hmm_posteriors(*hmm_scores()).detach()
    monkeypatch.setattr(gpu_trial, "_faults", {})
    monkeypatch.setattr(gpu, "_launch", launch)
    monkeypatch.setattr(hmm.passes, "twin", lambda device: gpu)
    with torch.no_grad():
        for _ in range(2):
            assert_close(inference.hmm_posteriors(*hmm_scores()), wanted)
    messages = [str(warning.message) for warning in recwarn]
    assert len(messages) == 2
    assert f"forward kernel {fault}" in messages[0] and f"smooth kernel {fault}" in messages[1]


def test_deterministic_mode_avoids_the_kernel_that_adds_atomically(monkeypatch):
    scores = [x.detach() for x in hmm_scores()]
    monkeypatch.setattr(hmm.passes, "twin", lambda device: hmm.plain)
    wanted = inference.hmm_transition_counts(*scores)
    monkeypatch.setattr(hmm.passes, "twin", lambda device: gpu)
    monkeypatch.setattr(gpu, "_usable", lambda kernel, chain: True)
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
