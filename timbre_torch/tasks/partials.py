"""Fitting the tracker's mu and sigmas to generated scenes, and resynthesising real notes."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torchmetrics.functional.classification import binary_f1_score

from timbre_torch import processes
from timbre_torch.compat.runs import adapt_partials_task
from timbre_torch.data.analysis import AnalysedNote, Notes, Readable
from timbre_torch.data.batching import Batches, subsample
from timbre_torch.data.data_source import DataSource
from timbre_torch.data.note_clip import read_note
from timbre_torch.errors import require, require_positive
from timbre_torch.models import AdditiveSynthesizer, PartialTracker
from timbre_torch.models.synthesis.additive import snr_db
from timbre_torch.pipelines import track_partials
from timbre_torch.report import partials as report
from timbre_torch.report.page import Outcome
from timbre_torch.synthetic import scenes
from timbre_torch.tasks.scoring import ScoringBatch, move_to_model, scoring_loader
from timbre_torch.tasks.task import Task, require_finite

__all__ = ["PartialsTask"]

_VALIDATION_SEEDS = 1 << 61  # apart from every run's training scenes
_STEPS = 30  # in an epoch
_SOUNDS_SCORED, _SOUNDS_SHOWN = 24, 4

Chains = list[Tensor]
"""Frequencies and amplitudes (chains, frames), and whether each chain is a partial."""


class PartialsTask(Task):
    """`model=partials`: eq. 1's odds, trained as a classifier of chains of peaks.

    Training and validation take generated scenes. The test resynthesises up to 24 real notes.

    Args:
        num_scenes: For training. A quarter as many more are for validation.
        epochs, learning_rate: Of Adam.
        missed_link_cost: In the loss, against a false link's.
        refinements: As for `track_partials`, in the test.
        **architecture: For `PartialTracker`, which is `model`. Training starts from its values.

    >>> PartialsTask(num_frames=7).model.num_frames
    7
    """

    model: PartialTracker
    architecture = PartialTracker
    generalises = False

    def __init__(
        self,
        *,
        num_scenes: int = 40,
        epochs: int = 10,
        learning_rate: float = 0.03,
        missed_link_cost: float = 4.0,
        refinements: int = 2,
        **architecture: Any,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        require_positive(num_scenes=num_scenes, epochs=epochs)
        require_positive(learning_rate=learning_rate, missed_link_cost=missed_link_cost)
        require(refinements >= 0, f"model.refinements must not be negative, not {refinements}")
        self.model = PartialTracker(**architecture)
        self.num_scenes, self.epochs, self.refinements = num_scenes, epochs, refinements
        self.learning_rate, self.missed_link_cost = learning_rate, missed_link_cost
        self.resyntheses: list[list[Any]] = []
        self._held_out: Chains = []

    def collection(self, source: DataSource) -> DataSource:
        return source._replace(cut=False, correct_octaves=False)  # it tracks any sound

    def extractor(self, *, training: bool) -> Readable:
        return Readable()

    def setup(self, stage: str) -> None:
        self.trainer.precision_plugin.convert_module(self.model)  # before a checkpoint is loaded

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        adapt_partials_task(self, checkpoint)

    def train_dataloader(self) -> Batches:
        chains = self._chains(self.seed << 20, self.num_scenes)
        own = slice(processes.rank(), None, processes.world_size())
        # A step takes every third chain.
        return Batches(lambda: range(_STEPS), lambda step: [x[step % 3 :: 3][own] for x in chains])

    def val_dataloader(self) -> Batches:
        if not self._held_out:
            self._held_out = self._chains(_VALIDATION_SEEDS, max(1, self.num_scenes // 4))
        return Batches(lambda: [self._held_out], list)

    def test_dataloader(self) -> Batches:
        return scoring_loader(self._scored_notes(), self.collate, self.device, singly=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.model.parameters(), self.learning_rate)

    def training_step(self, chains: Chains) -> Tensor:
        hz, amplitude, real = chains
        loss = self._loss(self.model.log_odds(hz, amplitude), real)
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, chains: Chains) -> None:
        hz, amplitude, real = chains
        log_odds = self.model.log_odds(hz, amplitude)
        loss, f1 = self._loss(log_odds, real), binary_f1_score(log_odds > 0, real)
        figures = {"validation/loss": loss, "validation/chain_f1": f1}
        self.log_dict(figures, batch_size=1, sync_dist=True)

    def on_fit_end(self) -> None:
        super().on_fit_end()
        require_finite(self.model.criterion(), self.learning_rate)

    def test_step(self, batch: ScoringBatch) -> None:
        found = self._resynthesise(self._scored_notes()[int(batch.rows)])
        figures = [found.partials.num_tracks, snr_db(found.waveform, found.residual)]
        self.scores.add(batch.rows, *torch.tensor(figures)[:, None])

    def on_test_epoch_end(self) -> None:
        notes, (tracks, snr) = self.scores.take(self._scored_notes())
        self.log("test/snr_db", snr.mean(), sync_dist=True)
        columns = [item.note.title for item in notes], tracks.long().tolist(), snr.tolist()
        self.resyntheses = [list(row) for row in zip(*columns, strict=True)]

    def outcome(self) -> Outcome:
        shown = list(map(self._resynthesise, subsample(self._scored_notes(), _SOUNDS_SHOWN)))
        return report.outcome(self.model, self.num_scenes, self.resyntheses, shown)

    def _chains(self, first_seed: int, count: int) -> Chains:
        parts = []
        for seed in range(first_seed, first_seed + count):
            scene = scenes.voices(seed)
            peaks = scenes.cluttered_peaks(scene, seed)
            parts.append(scenes.labelled_chains(peaks, scene, self.model.num_frames))
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    def _loss(self, log_odds: Tensor, real: Tensor) -> Tensor:
        cost = log_odds.new_tensor(self.missed_link_cost)
        return F.binary_cross_entropy_with_logits(log_odds, real.to(log_odds), pos_weight=cost)

    def _scored_notes(self) -> Notes:
        return subsample(self.data.notes(self.data.split), _SOUNDS_SCORED)

    @torch.no_grad()
    def _resynthesise(self, item: AnalysedNote) -> report.Resynthesis:
        waveform, rate = move_to_model(read_note(item.note), self.model)
        partials = track_partials(waveform, rate, tracker=self.model, refinements=self.refinements)
        residual = AdditiveSynthesizer(sample_rate=rate).residual(partials, waveform)
        return report.Resynthesis(item.note.title, partials, waveform.cpu(), residual.cpu(), rate)
