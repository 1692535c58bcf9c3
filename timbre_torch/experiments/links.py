"""The partial tracker beside the greedy one, on generated scenes whose partials are known."""

import statistics
from dataclasses import dataclass

import torch

from timbre_torch.errors import require
from timbre_torch.experiments.tracking_cases import case_sounds, paper_cases
from timbre_torch.models import GreedyTracker
from timbre_torch.report import partials as report
from timbre_torch.report.page import Outcome
from timbre_torch.report.tracks import Panel
from timbre_torch.runs.run import Experiment
from timbre_torch.synthetic import scenes
from timbre_torch.tasks import PartialsTask

__all__: list[str] = []

_TEST_SEEDS = 1 << 62  # apart from every run's training scenes


@dataclass
class Links(Experiment):
    """Count right links and kept crossings. With `paper_cases`, training draws those too."""

    test_scenes: int = 20
    paper_cases: bool = False
    percussion_file: str | None = None
    speech_file: str | None = None

    def __post_init__(self) -> None:
        require(self.test_scenes > 0, f"model.test_scenes must be positive, not {self.test_scenes}")

    def before_training(self) -> None:
        if self.paper_cases:
            self.sounds = case_sounds(self.percussion_file, self.speech_file)

    @torch.no_grad()
    def after_training(self, task: PartialsTask) -> Outcome:
        links = self.after_evaluation(task, {})
        if not self.paper_cases:
            return links
        return report.cases(paper_cases(task.model, self.sounds)) + links

    @torch.no_grad()
    def after_evaluation(self, task: PartialsTask, stored: dict[str, float]) -> Outcome:
        trackers = {"HMM": task.model, "greedy": GreedyTracker(num_frames=task.model.num_frames)}
        mixtures, crossings = [], []
        for seed in range(_TEST_SEEDS, _TEST_SEEDS + self.test_scenes):
            voices, chirps = scenes.voices(seed), scenes.crossing_chirps(seed)
            mixtures.append((voices, scenes.cluttered_peaks(voices, seed)))
            crossings.append((chirps, chirps.peaks()))
        figures, metrics = {}, dict[str, float]()
        for name, tracker in trackers.items():
            counts = [scenes.count_links(tracker(peaks), peaks, scene) for scene, peaks in mixtures]
            kept = [scenes.keeps_identities(tracker(peaks), scene) for scene, peaks in crossings]
            figures[name] = scenes.LinkCounts(*map(sum, zip(*counts, strict=True))).figures()
            figures[name]["crossings_kept"] = statistics.fmean(kept)
            prefix = "test/greedy_" if name == "greedy" else "test/"
            metrics |= {prefix + key: value for key, value in figures[name].items()}
        panels = [
            Panel(name, tracker(peaks), peaks=peaks)
            for _, peaks in (mixtures[0], crossings[0])
            for name, tracker in trackers.items()
        ]
        return Outcome(metrics=metrics) + report.links(figures, panels, self.test_scenes)
