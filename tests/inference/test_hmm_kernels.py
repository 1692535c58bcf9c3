"""The CPU kernels against the tensor code in float64, on every route that they can take."""

import math
import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from tests.inference.problems import problem
from timbre_torch.inference.hmm import cpu, plain
from timbre_torch.inference.hmm.chain import Chain, as_chain

BOTH_TYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
KINDS = ["dense", "banded", "wide", "steep", "holes", "triangle"]


@pytest.fixture(autouse=True)
def several_jobs(monkeypatch):
    monkeypatch.setattr(cpu, "_JOB_NANOSECONDS", 100)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


def results(twin, chain):
    weight = torch.linspace(-1, 2, chain.lengths.numel()).view_as(chain.lengths).to(chain.final)
    total, predicted = twin.forward(chain, False, True)
    posteriors, counts = twin.smooth(chain, predicted, weight.where(total.isfinite(), 0), True)
    best, path = twin.viterbi(chain)
    unkept = total if twin is plain else twin.forward(chain, False, False)[0]
    scores = {"total": total, "unkept": unkept, "best": best, "path": path}
    filtered = plain.filter_posteriors(chain, predicted)
    return scores | {"posteriors": posteriors, "counts": counts, "filtered": filtered}


def assert_equal_to_tensor_code(chain):
    """Paths are compared by their scores, since rounding may decide a near tie."""
    wide = Chain(*(part.double() for part in chain[:4]), chain.lengths)
    found, wanted = results(cpu, chain), results(plain, wide)
    for each in (found, wanted):
        each["path"] = plain.path_scores(wide, each["path"][:, :, None])
    tolerance = 3e-4 if chain.final.dtype == torch.float32 else 1e-10
    assert_close(found, wanted, atol=tolerance, rtol=tolerance / 30, check_dtype=False)
    assert (found["counts"][chain.transition == -math.inf] == 0).all()


def chain_of(dtype, *sizes, **options):
    (*scores, lengths), final = problem(sizes[-1], *sizes, **options)
    return as_chain(*(part.to(dtype) for part in scores), lengths, final.to(dtype))[0]


@BOTH_TYPES
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("states", [1, 2, 3, 7, 16, 17, 70])
def test_every_size_and_topology(states, kind, dtype):
    time = {2: 300, 3: 70, 17: 70}.get(states, 12)  # some cross a chunk of frames
    assert_equal_to_tensor_code(chain_of(dtype, 19, time, states, kind=kind))
    assert_equal_to_tensor_code(chain_of(dtype, 5, 12, states, kind=kind, spread=100.0))


@BOTH_TYPES
@pytest.mark.parametrize("sharing", ["sequence", "step"])
@pytest.mark.parametrize(("states", "kind"), [(3, "holes"), (21, "dense"), (40, "banded")])
def test_transitions_that_vary(states, kind, sharing, dtype):
    chain = chain_of(dtype, 9, 12, states, kind=kind, sharing=sharing, spread=20.0)
    assert_equal_to_tensor_code(chain)


@pytest.mark.parametrize("states", [3, 110])
def test_groups_that_do_not_share_out_evenly(states):
    one = chain_of(torch.float32, 40, 6, states, kind="wide")
    three = Chain(*(torch.cat([part] * 3) for part in one))
    scale = torch.tensor([1.0, 2, 3])[:, None, None, None]
    assert_equal_to_tensor_code(three._replace(transition=three.transition * scale))


@pytest.mark.parametrize("states", [4, 12, 40])
@pytest.mark.parametrize("kind", ["dense", "banded"])
@pytest.mark.parametrize("mask", [-1e9, -1e30, torch.finfo().min])
def test_a_large_negative_number_may_stand_for_impossible(states, kind, mask):
    chain = chain_of(torch.float32, 4, 12, states, kind=kind)
    chain.emissions[..., 2::3, 1] = -math.inf
    masked = Chain(*(part.where(part != -math.inf, mask) for part in chain[:4]), chain.lengths)
    assert_close(results(cpu, masked), results(cpu, chain))


@pytest.mark.parametrize("states", [4, 40])
@pytest.mark.parametrize("kind", ["dense", "banded"])
@pytest.mark.parametrize("offset", [-1e5, 1e3])
def test_an_offset_to_every_emission_costs_no_digits_of_the_posteriors(states, kind, offset):
    chain = chain_of(torch.float32, 4, 70, states, kind=kind)
    shifted = chain._replace(emissions=chain.emissions + offset)
    exact = chain._replace(emissions=shifted.emissions - offset)
    found, wanted = results(cpu, shifted), results(cpu, exact)
    assert_close(found["posteriors"], wanted["posteriors"], atol=1e-4, rtol=0)
    assert_close(found["total"], wanted["total"] + offset * chain.lengths, atol=0, rtol=1e-6)


@pytest.mark.parametrize("states", [2, 5, 12, 40])
@pytest.mark.parametrize("kind", ["dense", "banded"])
@pytest.mark.parametrize("fault", [-math.inf, math.inf, math.nan])
@pytest.mark.parametrize("place", ["initial", "emissions", "final"])
def test_a_fault_stays_in_its_own_sequence(states, kind, fault, place):
    chain = chain_of(torch.float32, 9, 12, states, kind=kind)
    before, broken = results(cpu, chain), getattr(chain, place).clone()
    row = broken[0, 4, chain.lengths[0, 4] - 1] if place == "emissions" else broken[0, 4]
    row[0 if fault == -math.inf else -1 :] = fault
    after = results(cpu, chain._replace(**{place: broken}))
    others = torch.arange(9) != 4
    for name in ("total", "unkept", "best", "path", "posteriors"):
        assert torch.equal(after[name][:, others], before[name][:, others])
    for name in ("total", "unkept", "best"):
        assert_close(after[name][0, 4].item(), fault if fault < 0 else math.nan, equal_nan=True)
    assert (after["path"][0, 4] == -1).all()


@pytest.mark.parametrize("states", [2, 3, 12, 40])
@pytest.mark.parametrize("reach", [1, 50])
def test_ties_go_to_the_lower_state(states, reach):
    generator = torch.Generator().manual_seed(0)
    emissions = torch.randint(2, (5, 30, states), generator=generator).float()
    transition = torch.ones(states, states).triu(-reach).tril(reach).log()
    chain, _ = as_chain(torch.zeros(states), transition, emissions, None, None)
    assert_close(cpu.viterbi(chain), plain.viterbi(chain))


@pytest.mark.slow
def test_the_same_with_vectors_of_half_the_size(tmp_path):
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        pytest.skip("the other tests have used such vectors")
    command = [sys.executable, "-m", "pytest", "-n0", "-q", __file__]
    subprocess.run(command, env=os.environ | avx2 | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
