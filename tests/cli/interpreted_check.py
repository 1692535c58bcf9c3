"""`check-gpu` on tiny cases in Triton's interpreter: with the real kernels, then with bad ones."""

import contextlib
import io
import json
import warnings

import torch
import triton.language as tl

from timbre_torch.cli import check_gpu
from timbre_torch.cli.main import main
from timbre_torch.inference import gpu_check, gpu_trial
from timbre_torch.inference.gpu_check import Case
from timbre_torch.inference.segmental import gpu as segmental_gpu
from timbre_torch.kernels.cuda import hmm, tiles


@tiles.kernel
def first_state_throughout(
    transition, emissions, final, lengths, predicted, path, sequences, steps, time, states, BLOCK
):
    frames = tl.arange(0, 8)
    row = tl.program_id(0)
    tl.store(path + row * time + frames, 0, frames < tl.load(lengths + row))


def outcome(*cases):
    gpu_check.CASES = cases
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        code = main(["check-gpu", "--repeats", "1"])
    return {"code": code, "out": out.getvalue(), "err": err.getvalue()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # of the interpreter's logarithm of zero
    segmental_gpu._AGES = 2  # for a short trial
    check_gpu._cuda_device = lambda name: torch.device("cpu")
    check_gpu._hardware = lambda device: "the interpreter"
    small = Case(2, 4, 5, by_frame=True)
    found = {"right": outcome(small, Case(1, 2, 70), Case(2, 4, 3, durations=(1, 2, 3)))}
    hmm.backtrace = first_state_throughout
    found["wrong after its trial"] = outcome(small)
    gpu_trial._faults.clear()
    hmm.smooth = None
    found["wrong in its trial"] = outcome(small)
    print(json.dumps(found))
