"""The Triton kernels against the tensor code. test_gpu.py runs this on a GPU or interpreted."""

import sys
import warnings

import torch
from torch.testing import assert_close

from timbre_torch import inference
from timbre_torch.inference import gpu_trial, hmm, segmental
from timbre_torch.inference.hmm import gpu as hmm_gpu
from timbre_torch.inference.segmental import gpu as segmental_gpu


def scores(generator, device, dtype, *shapes):
    drawn = [3 * torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes]
    return [x.where(x > -4, -torch.inf).to(device).requires_grad_() for x in drawn]


def both(package, gpu, results):
    found = []
    for twin in (gpu, package.plain):
        package.passes.twin = lambda device, twin=twin: twin
        found.append(results())
    assert_close(*found, rtol=1e-4, atol=1e-4, equal_nan=True)


def check_hmm(generator, device, dtype, states, time, by_step):
    moves = (3, time - 1, states, states) if by_step else (states, states)
    *given, final = scores(
        generator, device, dtype, (states,), moves, (3, time, states), (3, states)
    )
    lengths = torch.tensor([time, 1, time // 2], device=device)
    given[2].data[2, time // 2 :] = torch.nan

    def results():
        total = inference.hmm_log_likelihood(*given, lengths, log_final=final)
        gradients = torch.autograd.grad(total, [*given, final], lengths.to(total))
        return total, gradients, inference.hmm_viterbi(*given, lengths, log_final=final)

    both(hmm, hmm_gpu, results)
    given[2].data[0, 1, 0], given[2].data[2, 0] = torch.nan, -torch.inf
    both(hmm, hmm_gpu, lambda: inference.hmm_log_likelihood(*given, lengths))
    both(hmm, hmm_gpu, lambda: inference.hmm_viterbi(*given, lengths).path[1:])


def check_long_counts(generator, device):
    """Past the step at which counts move to float64."""
    given = [
        x.detach() for x in scores(generator, device, torch.float32, (5,), (5, 5), (1, 260, 5))
    ]
    both(hmm, hmm_gpu, lambda: inference.hmm_transition_counts(*given))


def check_segmental(generator, device, dtype, states, durations, scored):
    table = states, len(durations)
    *given, last, own = scores(
        generator,
        device,
        dtype,
        (states,),
        (states, states),
        table,
        (3, 17, states),
        table,
        (3, 17, *table),
    )
    given[3].data[2, 9:] = torch.nan
    given.append(torch.tensor([17, 1, 9], device=device))
    options = {
        "durations": durations,
        "log_last_duration": last,
        "log_segments": own if scored else None,
    }
    functions = (
        inference.segmental_viterbi,
        inference.segmental_log_partition,
        inference.segmental_frame_posteriors,
    )
    with torch.no_grad():
        both(segmental, segmental_gpu, lambda: [f(*given, **options) for f in functions])


def check_long_segments(device):
    """Segments that take three rounds of ages, and a NaN that only a later round meets."""
    ages = segmental_gpu._AGES
    durations, like = [2, ages + 1, 2 * ages + 2], torch.empty(0, device=device)
    case = segmental_gpu.example(like, 3, [2 * ages + 4], durations)
    case.duration[..., 2] = case.last[..., 2] = 300.0
    for kernel in ("viterbi", "backtrace"):
        assert segmental_gpu.pair(kernel, case, durations).difference() == 0
    assert (segmental_gpu.pair("backtrace", case, durations).fused()[1] == 2).any()
    case = segmental_gpu.example(like, 3, [ages + 3], durations)
    case.segments[0, ages, 1, 1] = torch.nan
    assert segmental_gpu.forward(case, durations, True)[0].isnan()


if __name__ == "__main__":
    warnings.filterwarnings("error", "the fused")
    start = torch.Generator().manual_seed(0), sys.argv[1]
    if sys.argv[1] == "cpu":
        segmental_gpu._AGES = 8  # the interpreter is slow, and so short segments must do
    for case in [
        (torch.float32, 5, 9, False),
        (torch.float64, 3, 6, True),
        (torch.float32, 1, 4, False),
        (torch.float32, 20, 6, False),
    ]:
        check_hmm(*start, *case)
    check_long_counts(*start)
    for case in [(torch.float32, 3, [1, 2, 4], True), (torch.float64, 5, [2, 3, 7, 40], False)]:
        check_segmental(*start, *case)
    check_long_segments(start[1])
    print(f"{list(gpu_trial._faults.values()).count(None)} variants agree")
