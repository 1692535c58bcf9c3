"""The partial tracker beside the greedy one on generated scenes, and the paper's six cases."""

import math
import statistics
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from timbre_torch import audio
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.errors import require
from timbre_torch.features import Peaks, spectral_peaks
from timbre_torch.features.formants import formant_peaks
from timbre_torch.models import GreedyTracker, PartialTracker
from timbre_torch.models.settings import rebuild
from timbre_torch.report import partials as report
from timbre_torch.report.page import Outcome
from timbre_torch.report.partials import Panel
from timbre_torch.runs.run import Experiment
from timbre_torch.synthetic import scenes
from timbre_torch.tasks import PartialsTask

__all__: list[str] = []

_TEST_SEEDS = 1 << 62  # apart from every run's training scenes
_SECONDS, _FRAMES = 1, 24  # of a case that is a sound, and of one that is only peaks

Sound = tuple[Tensor, int]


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


def case_sounds(percussion: str | None, speech: str | None) -> dict[str, Sound]:
    """The first second of each file or, for None, of a stand-in. The keys are titles."""
    path = read_collection(None, ["piano"])[2].path if percussion is None else Path(percussion)
    sounds = {f"A percussive sound: {path.name}": audio.read(path)}
    if speech is None:
        sounds["Speech: a synthetic /sa/"] = _synthetic_sa()
    else:
        sounds[f"Speech: {Path(speech).name}"] = audio.read(speech)
    return {title: (sound[: _SECONDS * rate], rate) for title, (sound, rate) in sounds.items()}


def paper_cases(tracker: PartialTracker, sounds: dict[str, Sound]) -> list[Panel]:
    """Those of Depalle, García and Rodet. The first two are small enough for their exact search."""
    exact = rebuild(tracker, beam=None)
    exact.load_state_dict(tracker.state_dict())
    time, generator = torch.arange(float(_FRAMES)), torch.Generator().manual_seed(0)
    lines = {
        "Crossing partials": [700 + 25 * time, 1290 - 25 * time, 900 + 0.5 * time**2],
        "Births and deaths": [
            (600 + 4 * time).where(time < 14, torch.nan),
            (1000 + 60 * (time / 4).sin()).where((time > 4) & (time < 19), torch.nan),
            (1400 - 10 * time).where(time > 9, torch.nan),
        ],
    }
    panels = []
    for title, own in lines.items():
        hz = torch.stack([*own, 500 + 1000 * torch.rand(_FRAMES, generator=generator)], 1)
        peaks = Peaks(hz, torch.ones_like(hz))
        panels.append(Panel(title, exact(peaks), peaks=peaks))
    noisy = audio.resample(scenes.steady_pair(0).waveform, scenes.SAMPLE_RATE, 4000)
    peaks = spectral_peaks(noisy, 4000, min_snr_db=6, window_seconds=0.03)
    panels.append(Panel("Two sinusoids in white noise", tracker(peaks), peaks=peaks))
    for title, sound in sounds.items():
        panels.append(Panel(title, tracker(spectral_peaks(*sound)), *sound))
    speech = [*sounds.values()][-1]
    poles = formant_peaks(*speech)
    return [*panels, Panel("Its formants, from LPC poles", tracker(poles), *speech, poles)]


def _synthetic_sa(rate: int = 16000) -> Sound:
    """A hiss, then a falling voice whose formants glide to those of /a/."""
    time = torch.arange(rate // 2) / rate
    noise = torch.randn(len(time) + 3, generator=torch.Generator().manual_seed(0))
    hiss = 0.01 * noise.diff(3) * ((0.18 - time) / 0.03).clamp(0, 1)
    glide = (-(time - 0.17).clamp_min(0) / 0.05).exp()[:, None]
    formants_hz = torch.tensor([750, 1200, 2500, 3600]) + glide * torch.tensor([-350, 450, 200, 0])
    hz = (190 - 70 * time)[:, None] * torch.arange(1, 30)
    ratio = hz[..., None] / formants_hz[:, None]
    response = (1 / (1 - ratio**2 + 1j * ratio * 100 / formants_hz[:, None])).prod(2)
    waves = (response * torch.exp(2j * math.pi * hz.cumsum(0) / rate)).real / torch.arange(1, 30)
    envelope = ((time - 0.16).minimum(0.49 - time) / 0.03).clamp(0, 1)
    return hiss + 0.05 * envelope * waves.sum(1) + 2e-4 * noise[3:], rate
