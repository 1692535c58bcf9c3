"""The ISM paper's experiment: the error of each note's model over that of k-means."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

import torch
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import in_batches, subsample
from timbre_torch.errors import require, require_choice
from timbre_torch.models import Codebook, InterpolatingStateModel
from timbre_torch.models.ism.fitting import Method
from timbre_torch.progress import progress_bar
from timbre_torch.report import ism as report
from timbre_torch.report.ism import FRAMES_A_SECOND, K_MEANS
from timbre_torch.report.page import Cell, Outcome
from timbre_torch.runs.run import Experiment
from timbre_torch.tasks.ism import BATCH_NOTES, ISMTask, fit_notes

__all__: list[str] = []

BITS_A_VALUE = 8  # steps of 1/4 dB over the features' range
_K_MEANS_STARTS = 10
_RATE_NOTES = 24
_RATE_STATES = (2, 3, 5, 8, 12)
_RATE_PRICES = (0, 300, 3000)  # dB² a node


class Code(NamedTuple):
    """The squared error and the size of one note's code, or their sums over several."""

    error: float
    nodes: float
    """For k-means, runs of one codeword."""
    bits: float


Codes = dict[tuple[str, int], list[Code]]
"""Each note's code, by method and number of states."""


@dataclass
class AgainstKMeans(Experiment):
    """Fit the test notes with the task's own options, with these others, and by k-means."""

    compare_states: list[int] = field(default_factory=list)
    compare_methods: list[str] = field(default_factory=lambda: ["grouped"])

    def __post_init__(self) -> None:
        require(min(self.compare_states, default=1) >= 1, "numbers of states must be at least 1")
        for method in self.compare_methods:
            require_choice("model.compare_methods", method, get_args(Method))

    def after_training(self, task: ISMTask) -> Outcome:
        return self.after_evaluation(task, {})

    def after_evaluation(self, task: ISMTask, stored: dict[str, float]) -> Outcome:
        if not (notes := task.data.notes(task.data.split)):
            return Outcome()
        own = task.options["method"], task.options["num_states"]
        comparison = _compare_methods(notes, task.levels(notes), self._fit_codes(task, notes), own)
        sample = task.levels(subsample(notes, _RATE_NOTES))
        return comparison + _rate_and_distortion(sample, task.seed)

    def _fit_codes(self, task: ISMTask, notes: Notes) -> Codes:
        own_method, own_count = task.options["method"], task.options["num_states"]
        codes: Codes = defaultdict(list)
        with progress_bar("comparing", len(notes), "note") as bar:
            for batch in in_batches(notes, BATCH_NOTES):
                levels = task.levels(batch)
                for count in sorted({own_count, *self.compare_states}):
                    codes[K_MEANS, count] += [k_means_code(x, count, task.seed) for x in levels]
                    for method in dict.fromkeys([*self.compare_methods, own_method]):
                        if (method, count) == (own_method, own_count):
                            models = task.models(batch)
                        else:
                            options = task.options if method in ("refined", own_method) else {}
                            options = options | {"num_states": count, "method": method}
                            models = fit_notes(levels, seed=task.seed, **options)
                        codes[method, count] += map(ism_code, models, levels)
                bar.update(len(batch))
        return codes


@torch.no_grad()
def ism_code(model: InterpolatingStateModel, features: Tensor) -> Code:
    """The states, the inner nodes' times, and each node's state."""
    nodes, time = len(model.node_times), len(features)
    bits = _log2_choose(max(time - 2, 0), max(nodes - 2, 0)) + nodes * math.log2(len(model.states))
    error = (model().to(features) - features).square().sum().item()
    return Code(error, nodes, bits + BITS_A_VALUE * model.states.numel())


def k_means_code(features: Tensor, num_states: int, seed: int) -> Code:
    """The codewords, and the cheaper of an index for each frame and run lengths."""
    codebook = Codebook(min(num_states, len(features)), features.shape[1]).to(features)
    index = codebook.fit(features, num_starts=_K_MEANS_STARTS, seed=seed)(features)
    runs, index_bits = 1 + int(index.diff().count_nonzero()), math.log2(len(codebook.codewords))
    run_length_bits = _log2_choose(len(index) - 1, runs - 1) + runs * index_bits
    bits = min(len(index) * index_bits, run_length_bits)
    error = (codebook.codewords[index] - features).square().sum().item()
    return Code(error, runs, bits + BITS_A_VALUE * codebook.codewords.numel())


def sum_codes(codes: Sequence[Code]) -> Code:
    """The summed error, nodes and bits."""
    return Code(*map(sum, zip(*codes, strict=True)))


def error_ratio(codes: Sequence[Code], others: Sequence[Code]) -> float:
    """Of the summed errors; 1 where both are exact."""
    return (sum_codes(codes).error + 1e-6) / (sum_codes(others).error + 1e-6)


def _log2_choose(n: int, k: int) -> float:
    return (math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)) / math.log(2)


def _compare_methods(
    notes: Notes, levels: list[Tensor], codes: Codes, own: tuple[str, int]
) -> Outcome:
    """The headline figures are those of the `own` method and number of states."""
    values = sum(note.numel() for note in levels)
    energy = sum(note.square().sum().item() for note in levels)
    metrics: dict[str, float] = {}
    rows: list[list[Cell]] = []
    curves = defaultdict(list)
    for method, count in sorted(codes, key=lambda key: key[::-1]):
        method_codes, baselines = codes[method, count], codes[K_MEANS, count]
        ratios = [error_ratio([a], [b]) for a, b in zip(method_codes, baselines, strict=True)]
        total = sum_codes(method_codes)
        figures = {
            "rms_db": (total.error / values) ** 0.5,
            "error_ratio": error_ratio(method_codes, baselines),
            "mean_error_ratio": statistics.fmean(ratios),
            "nodes": total.nodes / len(notes),
        }
        metrics |= {f"test/{method}/{count}/{name}": value for name, value in figures.items()}
        if (method, count) == own:
            metrics |= {f"test/{name}": value for name, value in figures.items()}
        rows.append([method, count, *figures.values()])
        curves[method].append((count, total.error / energy, figures["error_ratio"]))
    metrics["test/baseline_rms_db"] = metrics[f"test/{K_MEANS}/{own[1]}/rms_db"]

    bars: dict[str, dict[str, float]] = {method: {} for method in curves if method != K_MEANS}
    for name in sorted({item.note.instrument for item in notes}):
        indices = [row for row, item in enumerate(notes) if item.note.instrument == name]
        baselines = [codes[K_MEANS, own[1]][row] for row in indices]
        for method, bar in bars.items():
            bar[name] = error_ratio([codes[method, own[1]][row] for row in indices], baselines)
        metrics[f"test/{name}/error_ratio"] = bars[own[0]][name]
    return Outcome(metrics=metrics) + report.comparison(rows, curves, bars, own[1])


def _rate_and_distortion(levels: Sequence[Tensor], seed: int) -> Outcome:
    """The error against the bit rate, which counts everything that is stored."""
    frames, bands = sum(len(note) for note in levels), levels[0].shape[1]
    points: dict[float | None, list[tuple[float, float]]] = defaultdict(list)
    for price in (None, *_RATE_PRICES):
        for count in _RATE_STATES:
            if price is None:
                codes = [k_means_code(note, count, seed) for note in levels]
            else:
                models = fit_notes(levels, num_states=count, node_price=price, seed=seed)
                codes = list(map(ism_code, models, levels))
            error, _, bits = sum_codes(codes)
            points[price].append((bits * FRAMES_A_SECOND / frames, (error / frames / bands) ** 0.5))
    return report.rate_and_distortion(points, len(levels), _RATE_STATES, BITS_A_VALUE)
