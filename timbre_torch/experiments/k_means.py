"""The ISM paper's experiment: the error of each note's model over that of k-means."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import get_args

from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import at_most, in_batches
from timbre_torch.errors import require, require_choice
from timbre_torch.experiments.codes import BITS_A_VALUE, Code, ism_code, k_means_code, ratio, total
from timbre_torch.models.ism.model import Method
from timbre_torch.progress import progress_bar
from timbre_torch.report import codes as report
from timbre_torch.report.codes import K_MEANS
from timbre_torch.report.ism import FRAMES_A_SECOND
from timbre_torch.report.page import Cell, Outcome
from timbre_torch.runs.experiment import Experiment
from timbre_torch.tasks.ism import NOTES_AT_ONCE, ISMTask, fit_all

__all__: list[str] = []

_RATE_NOTES = 24
_RATE_STATES = (2, 3, 5, 8, 12)
_RATE_PRICES = (0, 300, 3000)  # dB² a node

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
        comparison = _comparison(notes, task.levels(notes), self._codes(task, notes), own)
        some = task.levels(at_most(notes, _RATE_NOTES))
        return comparison + _rate_and_distortion(some, task.seed)

    def _codes(self, task: ISMTask, notes: Notes) -> Codes:
        own_method, own_count = task.options["method"], task.options["num_states"]
        codes: Codes = defaultdict(list)
        with progress_bar("comparing", len(notes), "note") as bar:
            for some in in_batches(notes, NOTES_AT_ONCE):
                levels = task.levels(some)
                for count in sorted({own_count, *self.compare_states}):
                    codes[K_MEANS, count] += [k_means_code(x, count, task.seed) for x in levels]
                    for method in dict.fromkeys([*self.compare_methods, own_method]):
                        if (method, count) == (own_method, own_count):
                            models = task.models(some)
                        else:
                            options = task.options if method in ("refined", own_method) else {}
                            options = options | {"num_states": count, "method": method}
                            models = fit_all(levels, seed=task.seed, **options)
                        codes[method, count] += map(ism_code, models, levels)
                bar.update(len(some))
        return codes


def _comparison(notes: Notes, levels: list[Tensor], codes: Codes, own: tuple[str, int]) -> Outcome:
    """The headline figures are those of the `own` method and number of states."""
    values = sum(note.numel() for note in levels)
    energy = sum(note.square().sum().item() for note in levels)
    metrics: dict[str, float] = {}
    rows: list[list[Cell]] = []
    curves = defaultdict(list)
    for method, count in sorted(codes, key=lambda key: key[::-1]):
        each, rivals = codes[method, count], codes[K_MEANS, count]
        ratios = [ratio([code], [rival]) for code, rival in zip(each, rivals, strict=True)]
        figures = {
            "rms_db": (total(each).error / values) ** 0.5,
            "error_ratio": ratio(each, rivals),
            "mean_error_ratio": statistics.fmean(ratios),
            "nodes": total(each).nodes / len(notes),
        }
        metrics |= {f"test/{method}/{count}/{name}": value for name, value in figures.items()}
        if (method, count) == own:
            metrics |= {f"test/{name}": value for name, value in figures.items()}
        rows.append([method, count, *figures.values()])
        curves[method].append((count, total(each).error / energy, figures["error_ratio"]))
    metrics["test/baseline_rms_db"] = metrics[f"test/{K_MEANS}/{own[1]}/rms_db"]

    bars: dict[str, dict[str, float]] = {method: {} for method in curves if method != K_MEANS}
    for name in sorted({item.note.instrument for item in notes}):
        mine = [row for row, item in enumerate(notes) if item.note.instrument == name]
        rivals = [codes[K_MEANS, own[1]][row] for row in mine]
        for method, bar in bars.items():
            bar[name] = ratio([codes[method, own[1]][row] for row in mine], rivals)
        metrics[f"test/{name}/error_ratio"] = bars[own[0]][name]
    return Outcome(metrics=metrics) + report.comparison(rows, curves, bars, own[1])


def _rate_and_distortion(levels: Sequence[Tensor], seed: int) -> Outcome:
    """Error against everything that is stored."""
    frames, bands = sum(len(note) for note in levels), levels[0].shape[1]
    points: dict[float | None, list[tuple[float, float]]] = defaultdict(list)
    for price in (None, *_RATE_PRICES):
        for count in _RATE_STATES:
            if price is None:
                codes = [k_means_code(note, count, seed) for note in levels]
            else:
                models = fit_all(levels, num_states=count, node_price=price, seed=seed)
                codes = list(map(ism_code, models, levels))
            error, _, bits = total(codes)
            points[price].append((bits * FRAMES_A_SECOND / frames, (error / frames / bands) ** 0.5))
    return report.rate_and_distortion(points, len(levels), _RATE_STATES, BITS_A_VALUE)
