"""Ten times the work, and the cost of starting."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from benchmarks.command import run
from benchmarks.peers.comparison import Call, compare
from benchmarks.peers.shapes import Shape
from benchmarks.timing import seconds
from timbre_torch import features, inference
from timbre_torch.data.finding.collection import read_collection


def tenfold() -> None:
    """The second line of each has ten times the work of the first."""

    def gradient(batch: int, time: int, states: int) -> Call:
        given = [x.requires_grad_() for x in Shape(batch, time, states).scores()]
        return lambda: torch.autograd.grad(inference.hmm_log_likelihood(*given).sum(), given)

    def segments(time: int) -> Call:
        initial, transition, emissions = Shape(4, time, 9).scores()
        return partial(
            inference.segmental_viterbi, initial, transition, torch.zeros(9, 100), emissions
        )

    tone = torch.sin(torch.arange(44100) * 0.1)
    jobs: dict[str, Callable[[int], Call]] = {
        "forward, frames": lambda k: partial(
            inference.hmm_log_likelihood, *Shape(32, 1000 * k, 16).scores()
        ),
        "Viterbi, frames": lambda k: partial(
            inference.hmm_viterbi, *Shape(32, 1000 * k, 16).scores()
        ),
        "gradient, frames": lambda k: gradient(32, 1000 * k, 16),
        "gradient, batch": lambda k: gradient(64 * k, 500, 16),
        "segmental Viterbi, frames": lambda k: segments(2000 * k),
        "YIN, frames": lambda k: partial(features.yin, tone.repeat(10 * k), 44100),
        "profiles, notes": lambda k: partial(features.note_profile, tone.repeat(8 * k, 1), 44100),
    }
    for title, job in jobs.items():
        compare(title, {"once": job(1), "ten times": job(10)}, lambda *_: True)


def startup() -> None:
    """Whole processes, with cached kernels."""

    def wall(*line: str | Path) -> float:
        return seconds(lambda: subprocess.run(line, check=True, capture_output=True), 3)

    command = Path(sys.executable).with_name("timbre-torch")
    print(f"--help: {wall(command, '--help'):.2f} s")
    print(f"import torch: {wall(sys.executable, '-c', 'import torch'):.2f} s")
    with tempfile.TemporaryDirectory() as scratch:
        for model in ("hmm", "recognizer"):
            run("train", folder := Path(scratch, model), f"model={model}", "trainer.max_epochs=1")
            taken = wall(command, "classify", folder, read_collection(None)[0].path)
            print(f"classify one file with model={model}: {taken:.2f} s")
