"""The ratios to k-means and the times in docs/evaluation/ism.md.

python -m benchmarks.ism [speed]
"""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

from benchmarks.command import corpora, memory_gb
from benchmarks.timing import seconds
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import read_note
from timbre_torch.experiments.k_means import error_ratio, ism_code, k_means_code, sum_codes
from timbre_torch.features import mel_levels
from timbre_torch.models import InterpolatingStateModel
from timbre_torch.tasks.ism import fit_notes

_BATCH = 64


def print_error_ratios(name: str, notes: list[Tensor]) -> None:
    """The ratio to k-means: of the summed errors, and the mean over notes."""
    for count in (3, 5, 10):
        baselines = [k_means_code(note, count, 0) for note in notes]
        for method in ("grouped", "basic", "refined"):
            codes = list(map(ism_code, fit_notes(notes, num_states=count, method=method), notes))
            mean = statistics.mean(
                error_ratio([a], [b]) for a, b in zip(codes, baselines, strict=True)
            )
            nodes = sum_codes(codes).nodes / len(notes)
            figures = f"{error_ratio(codes, baselines):.3f} ({mean:.3f}), {nodes:.0f} nodes"
            print(f"{name}, {count} states, {method}: {figures}")


def print_speed(notes: list[Tensor]) -> None:
    """Time for a note of 3 s and for a batch, and time and memory for long sequences."""
    clips, joined = [note[:261] for note in notes if len(note) >= 261][:20], torch.cat(notes)
    batch = notes[:: len(notes) // _BATCH][:_BATCH]
    for method in ("grouped", "refined"):
        fit = partial(InterpolatingStateModel.fit, method=method)
        times = [1000 * seconds(partial(fit, clip), 3) for clip in clips]
        print(f"{method}, 3 s: median {statistics.median(times):.1f} ms, most {max(times):.1f} ms")
        taken = seconds(partial(fit_notes, batch, method=method), 3)
        print(f"{method}, {_BATCH} notes, {sum(map(len, batch))} frames in all: {taken:.2f} s")
        for frames in (10_000, 100_000):
            # A new process for each, because peak memory never falls.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                sequence = joined[torch.arange(frames) % len(joined)]
                taken, peak = pool.submit(time_long_fit, fit, sequence).result()
            print(f"{method}, {frames} frames: {taken:.2f} s, {peak:.0f} MB")


def time_long_fit(fit: Callable[[Tensor], object], sequence: Tensor) -> tuple[float, float]:
    """The seconds that one fit takes, and the MB that it adds to the process's peak."""
    fit(sequence[:20])
    before, start = memory_gb("VmRSS"), time.perf_counter()
    fit(sequence)
    return time.perf_counter() - start, 1000 * (memory_gb() - before)


if __name__ == "__main__":
    for collection in ("iowa", "philharmonia"):
        tests = [note for note in read_collection(corpora() / collection) if note.split == "test"]
        features = [mel_levels(*read_note(note)).values for note in tests]
        if sys.argv[1:] != ["speed"]:
            print_error_ratios(collection, features)
    print_speed(features)
