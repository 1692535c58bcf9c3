"""Fitting mu and the sigmas to generated scenes, and scoring the tracker."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader

from timbre_torch import processes
from timbre_torch.synthetic import scenes
from timbre_torch.data.analysis import read_note
from timbre_torch.data.cache import Features
from timbre_torch.errors import require
from timbre_torch.models import AdditiveSynthesizer, GreedyTracker, PartialTracker, track_partials
from timbre_torch.models.synthesis.additive import snr_db
from timbre_torch.report.page import Block, Cell, Player, Section, Table
from timbre_torch.report.partials import Panel, tracks_picture
from timbre_torch.tasks.loading import planned_loader
from timbre_torch.tasks.partials import cases, truth
from timbre_torch.tasks.task import Notes, Outcome, Task

__all__ = ["PartialsTask"]

_TEST_SEEDS = 1 << 62  # apart from every run's training scenes
_STEPS = 30  # in an epoch
_SOUNDS_SCORED, _SOUNDS_SHOWN, _SHOWN_SECONDS = 24, 4, 4


@dataclass(frozen=True)
class Readable:
    """No features: a sound is tracked when it is scored."""

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        return [{"samples": length} for length in lengths]


class PartialsTask(Task):
    """Eq. 1's odds, as a classifier of chains of peaks. `architecture` goes to `PartialTracker`."""

    title = "Partial tracking"
    model: PartialTracker
    architecture = PartialTracker
    generalises = False

    def __init__(
        self,
        *,
        num_scenes: int,
        test_scenes: int,
        epochs: int,
        learning_rate: float,
        missed_link_cost: float,
        refinements: int,
        paper_cases: bool,
        percussion_file: str | None,
        speech_file: str | None,
        **architecture: Any,
    ) -> None:
        super().__init__()
        require(
            min(num_scenes, test_scenes, epochs, learning_rate, missed_link_cost) > 0,
            "num_scenes, test_scenes, epochs, learning_rate and missed_link_cost must be positive",
        )
        require(refinements >= 0, f"model.refinements must not be negative, not {refinements}")
        self.model = PartialTracker(**architecture)
        self.num_scenes, self.test_scenes, self.epochs = num_scenes, test_scenes, epochs
        self.learning_rate, self.missed_link_cost = learning_rate, missed_link_cost
        self.refinements = refinements
        self.case_files = (percussion_file, speech_file) if paper_cases else None
        self.sounds: dict[str, cases.Sound] = {}

    def extractor(self) -> Readable:
        return Readable()

    def trained_on(self, notes: str) -> str:
        return f"Trained on {self.num_scenes} generated scenes."

    def prepare(self, train: Notes, validation: Notes, seed: int) -> None:
        self.sounds = cases.case_sounds(*self.case_files) if self.case_files else {}
        parts = []
        for number in range(seed << 20, (seed << 20) + self.num_scenes):
            scene = scenes.voices(number)
            peaks = scenes.cluttered_peaks(scene, number)
            parts.append(truth.labelled_chains(peaks, scene, self.model.num_frames))
        self.chains = [torch.cat(column).to(self.device) for column in zip(*parts, strict=True)]

    def train_dataloader(self) -> DataLoader:
        def third(step: int) -> list[Tensor]:
            return [x[step % 3 :: 3][processes.rank() :: processes.count()] for x in self.chains]

        return planned_loader(lambda: range(_STEPS), third)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.model.parameters(), self.learning_rate)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        hz, amplitude, real = batch
        cost = hz.new_tensor(self.missed_link_cost)
        odds = self.model.log_odds(hz, amplitude)
        return F.binary_cross_entropy_with_logits(odds, real.to(hz), pos_weight=cost)

    def conclude(self, train: Notes, validation: Notes) -> None:
        fitted = torch.stack(self.model.criterion())
        require(fitted.isfinite().all(), "training diverged: lower model.learning_rate")

    @torch.no_grad()
    def score(self, notes: Notes) -> Outcome:
        fitted = {name: value.item() for name, value in self.model.criterion()._asdict().items()}
        table = Table(list(fitted), [list(fitted.values())])
        metrics = {f"model/{name}": value for name, value in fitted.items()}
        parts = [self._links(), Outcome(metrics, [table], [Section("Parameters", [table])])]
        if self.sounds:
            text = "Dots are peaks, and each line is one track."
            picture = tracks_picture(cases.paper_cases(self.model, self.sounds))
            parts.insert(0, Outcome({}, [], [Section("The paper's six cases", [text, picture])]))
        return Outcome.joined([*parts, *([self._resynthesis(notes)] if notes else [])])

    def _links(self) -> Outcome:
        greedy = GreedyTracker(num_frames=self.model.num_frames)
        trackers = {"": ("HMM", self.model), "greedy_": ("greedy", greedy)}
        seeds = range(_TEST_SEEDS, _TEST_SEEDS + self.test_scenes)
        crowded = [(s := scenes.voices(seed), scenes.cluttered_peaks(s, seed)) for seed in seeds]
        crossed = [(s := scenes.crossing_chirps(seed), s.peaks()) for seed in seeds]
        metrics: dict[str, float] = {}
        rows: list[list[Cell]] = []
        panels = []
        for prefix, (name, tracker) in trackers.items():
            counts = [truth.count_links(tracker(peaks), peaks, scene) for scene, peaks in crowded]
            figures = truth.Links(*map(sum, zip(*counts, strict=True))).figures()
            kept = [truth.keeps_identities(tracker(peaks), scene) for scene, peaks in crossed]
            figures["crossings_kept"] = statistics.fmean(kept)
            metrics |= {f"test/{prefix}{key}": value for key, value in figures.items()}
            rows.append([name, *figures.values()])
            panels += [Panel(name, tracker(p), peaks=p) for _, p in (crowded[0], crossed[0])]
        table = Table(["tracker", "link precision", "recall", "F1", "crossings kept"], rows, 3)
        text = (
            f"Links are scored on {self.test_scenes} other scenes of voices with vibrato, noise "
            "and spurious peaks, and crossings on as many pairs of chirps. Dots are peaks."
        )
        picture = tracks_picture([*panels[::2], *panels[1::2]])
        return Outcome(metrics, [table], [Section("Generated scenes", [text, table, picture])])

    def _resynthesis(self, notes: Notes) -> Outcome:
        rows: list[list[Any]] = []
        players: list[Block] = []
        panels: list[Panel] = []
        notes = notes[:: -(-len(notes) // _SOUNDS_SCORED)]
        for index, item in enumerate(notes):
            sound, rate = read_note(item.note)
            partials = track_partials(
                sound.to(self.device), rate, tracker=self.model, refinements=self.refinements
            )
            residual = (
                AdditiveSynthesizer(sample_rate=rate)
                .residual(partials, sound.to(self.device))
                .cpu()
            )
            rows.append([item.note.name, partials.num_tracks, snr_db(sound, residual)])
            if index % -(-len(notes) // _SOUNDS_SHOWN) == 0:
                panels.append(Panel(item.note.name, partials, sound, rate))
                parts = {
                    item.note.name: sound,
                    "its partials": sound - residual,
                    "the residual, turned up": residual,
                }
                players += [Player(k, v[: _SHOWN_SECONDS * rate], rate) for k, v in parts.items()]
        mean = statistics.fmean(row[2] for row in rows)
        header = ["sound", "partials", "SNR (dB)"]
        table = Table(header, [*rows, ["mean", None, mean]], 1)
        summary = Table(["sounds resynthesised", "mean SNR (dB)"], [[len(rows), mean]], 1)
        text = f"Of {len(rows)} sounds, spread over those to be scored."
        section = Section("Resynthesis", [text, tracks_picture(panels), *players, table])
        return Outcome({"test/snr_db": mean}, [summary], [section])
