"""The figures of docs/ism.md: python -m benchmarks.ism."""

import statistics
import tracemalloc
from functools import partial

import torch
from torch import Tensor

from benchmarks.command import corpora
from benchmarks.timing import seconds
from timbre_torch.data.analysis import read_note
from timbre_torch.data.collection import read_collection
from timbre_torch.features import mel_levels
from timbre_torch.models import InterpolatingStateModel
from timbre_torch.experiments.codes import ism_code, k_means_code, ratio, total
from timbre_torch.tasks.ism import fit_all


def errors(name: str, notes: list[Tensor]) -> None:
    """The ratio to k-means: of the summed errors, and the mean over notes."""
    for count in (3, 5, 10):
        rivals = [k_means_code(note, count, 0) for note in notes]
        for method in ("grouped", "basic", "refined"):
            codes = list(map(ism_code, fit_all(notes, num_states=count, method=method), notes))
            mean = statistics.mean(ratio([a], [b]) for a, b in zip(codes, rivals, strict=True))
            nodes = total(codes).nodes / len(notes)
            figures = f"{ratio(codes, rivals):.3f} ({mean:.3f}), {nodes:.0f} nodes"
            print(f"{name}, {count} states, {method}: {figures}")


def speed(notes: list[Tensor]) -> None:
    """Time for notes of 3 s, and time and memory for long sequences."""
    clips, joined = [note[:261] for note in notes if len(note) >= 261][:20], torch.cat(notes)
    for method in ("grouped", "refined"):
        fit = partial(InterpolatingStateModel.fit, method=method)
        times = [1000 * seconds(partial(fit, clip), 3) for clip in clips]
        print(f"{method}, 3 s: median {statistics.median(times):.1f} ms, most {max(times):.1f} ms")
        for frames in (10_000, 100_000):
            call = partial(fit, joined[torch.arange(frames) % len(joined)])
            tracemalloc.start()
            call()
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(f"{method}, {frames} frames: {seconds(call, 1):.2f} s, {peak:.0f} MB")


if __name__ == "__main__":
    for collection in ("philharmonia", "iowa"):
        tests = [note for note in read_collection(corpora() / collection) if note.split == "test"]
        features = [mel_levels(*read_note(note)).values for note in tests]
        errors(collection, features)
    speed(features)
