"""Training a superseded `InstrumentRecognizer`: version 1, or one with other experts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.compat.recognizer import (
    ExpertScores,
    InstrumentRecognizer,
    envelopes,
    hmm_features,
)
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import subsample
from timbre_torch.data.cache import Features
from timbre_torch.errors import require
from timbre_torch.features.profile import MAX_FRAMES, Profile, cut_openings, profile_cepstra
from timbre_torch.models import fit_source_filter
from timbre_torch.models.recognizer.frame_features import partial_features
from timbre_torch.models.settings import rebuild
from timbre_torch.progress import progress_bar
from timbre_torch.synthetic.out_of_distribution import non_note_sound
from timbre_torch.tasks.classification import best_log_scale, labels_of
from timbre_torch.tasks.recognizer.augmentation import augment_profiles
from timbre_torch.tasks.recognizer.calibration import HeldOut
from timbre_torch.tasks.recognizer.profiles import Profiles, collate, generated_features
from timbre_torch.tasks.recognizer.sampling import EpochSampler
from timbre_torch.tasks.recognizer.training import EnsembleTraining
from timbre_torch.tasks.scoring import move_to_model, score_notes

__all__: list[str] = []

_SEMITONES = (-2, -1, 1, 2)
_MOST_NOTES, _MOST_IN_ALL = 200, 3000
_EM_ITERATIONS = 5
_FAMILIAR_SHARE = 0.65  # of held-out notes
_CALIBRATION_STRENGTH = 2.0  # another collection also has other instruments and players


def superseded_training(
    options: dict[str, Any], rooms: int, excerpts: int, left_out: list[str] | None
) -> tuple[InstrumentRecognizer, EnsembleTraining]:
    """An untrained model with these `options`, and how to train it."""
    model = InstrumentRecognizer(["instrument"], **options)
    if model.version > 1:
        return model, _ExpertTraining(model, rooms, excerpts, left_out)
    require(not left_out, "left_out needs version 2 and at least 2 members")
    return model, _FirstTraining(model, rooms, 0, [])


@dataclass(frozen=True)
class ShiftedProfiles(Profiles):
    """Also each note's cepstra at other pitches, for the cepstral expert."""

    version: int = 1

    def __repr__(self) -> str:
        if self.version == 1:
            return f"Profiles(rooms={self.rooms})"
        return super().__repr__().replace("shifted=False", "shifted=True")

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features]:
        notes = super().__call__(waveform, sample_rate, lengths, hint_hz)
        openings = cut_openings(waveform, sample_rate, lengths)
        for shift in _SEMITONES:
            for note, values in zip(notes, profile_cepstra(*openings, shift), strict=True):
                note[f"cepstra.{shift:+}"] = values[: len(note["cepstra.0"])].half()
        return notes


class _ExpertTraining(EnsembleTraining):
    """The networks have a weight, and any other experts are fitted after them."""

    def __init__(self, model: InstrumentRecognizer, *options: Any) -> None:
        super().__init__(*options)
        self.version, self.has_experts = model.version, model.has_experts
        self.network_weight = model.weights[0]
        self.validator: InstrumentRecognizer | None = None  # not fitted on the validation notes

    def extractor(self) -> Profiles:
        if self.has_experts:
            return ShiftedProfiles(self.rooms, self.excerpts, self.version)
        return super().extractor()

    def prepare(self, *arguments: Any) -> None:
        super().prepare(*arguments)
        self.validator = None

    def validation_scores(self, model: Any, notes: Profile) -> Tensor:
        if self.validator is None:
            return super().validation_scores(model, notes)
        return self.validator.to(notes.f0_hz)(notes).log_probabilities

    def held_out(self, notes: Notes, members: Tensor) -> HeldOut:
        return HeldOut(notes, members, self.network_weight)

    def calibrate(self, model: Any) -> None:
        if not self.has_experts:
            super().calibrate(model)
            return
        first = _first_member(model) if self.validation else model
        fit_experts(first, self.train, self.rooms, self.seed)
        _calibrate_experts(first, self.validation or self.train, held_out=bool(self.validation))
        if self.validation:
            model.familiar_from, model.log_sharpness = first.familiar_from, first.log_sharpness
            fit_experts(model, [*self.train, *self.validation], self.rooms, self.seed)
            self.validator = first


class _FirstSampler(EpochSampler):
    """Notes and impostors, dry or in rooms. Classes come equally often."""

    batch_size = 32

    def loss_weights(self, seen: Tensor) -> Tensor:
        return F.pad(seen.float(), (0, len(self.generated)), value=1)

    def _generate(self, count: int, seed: int) -> list[list[Features]]:
        return [generated_features(non_note_sound, count, seed, Profiles(1))]

    def _weights(self) -> Tensor:
        return 1 / self.labels.bincount()[self.labels]

    def _choose(self, rows: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dry_share, cropped_share, fewest_frames, room_frames = 0.4, 0.3, 6, 30
        dry, room, whole, kept = uniform
        is_note = rows < len(self.notes)  # an impostor has one room
        copies = (1 + room * self.rooms * is_note).long() * (dry > dry_share)
        cropped = (fewest_frames + kept * (MAX_FRAMES - fewest_frames)).long()
        frames = cropped.where(whole < cropped_share, MAX_FRAMES)
        own = torch.tensor([self._frames[row][0] for row in rows.tolist()])
        return copies, frames, frames.minimum(own + room_frames * (copies > 0))


class _FirstTraining(_ExpertTraining):
    """Version 1: no excerpts, no collection left out, and AdamW in place of Muon."""

    sampler_class = _FirstSampler

    def optimizer(self, model: Any, learning_rate: float) -> torch.optim.Optimizer:
        return torch.optim.AdamW(model.network.parameters(), learning_rate, weight_decay=0.05)

    def augment(self, notes: Profile, generator: torch.Generator) -> list[Tensor]:
        return list(partial_features(augment_profiles(notes, generator)))


def _first_member(model: InstrumentRecognizer) -> InstrumentRecognizer:
    """An untrained model whose ensemble is the first network of `model`."""
    single = rebuild(model, members=1).to(model.pitch_range)
    single.network.load_state_dict({k: v[:1] for k, v in model.network.state_dict().items()})
    return single


def fit_experts(model: InstrumentRecognizer, notes: Notes, rooms: int, seed: int) -> None:
    """EM for each instrument's two HMMs, and least squares for the source-filter model."""
    generator = torch.Generator().manual_seed(seed)
    most = max(1, min(_MOST_NOTES, _MOST_IN_ALL // len(model.instruments)))
    plain: list[tuple[Features, int]] = []
    labels: list[int] = []
    with progress_bar("fitting HMMs", len(model.instruments), "instrument") as bar:
        for label, name in enumerate(model.instruments):
            own = [item for item in notes if item.note.instrument == name]
            octaves = torch.tensor([item.f0_hz for item in own]).log2()
            model.pitch_range[label] = torch.stack(octaves.aminmax())
            features = [item.features() for item in subsample(own, most)]
            copies = collate([(note, copy) for copy in (0, *range(rooms + 1)) for note in features])
            copies = augment_profiles(move_to_model(copies, model), generator)
            frames = hmm_features(copies)
            model.harmonic.models[label].fit(*frames, max_iterations=_EM_ITERATIONS, seed=seed)
            keys = ["cepstra.0", *(f"cepstra.{shift:+}" for shift in _SEMITONES)]
            rows = [note[key].float() for note in features for key in keys]
            frames = move_to_model(
                (pad_sequence(rows, True), torch.tensor([*map(len, rows)])), model
            )
            model.cepstral.models[label].fit(*frames, max_iterations=_EM_ITERATIONS, seed=seed)
            plain += [({k: v for k, v in note.items() if k.endswith(".0")}, 0) for note in features]
            labels += [label] * len(features)
            bar.update()
    measured = envelopes(move_to_model(collate(plain), model), model.source_filter.num_partials)
    fit_source_filter(model.source_filter, torch.tensor(labels), measured)


@torch.no_grad()
def _calibrate_experts(model: InstrumentRecognizer, notes: Notes, *, held_out: bool) -> None:
    """Find from `notes` what is familiar, and if they are `held_out` how sure to be."""
    notes = subsample(notes, _MOST_IN_ALL)
    own = expert_scores(model, notes)
    model.familiar_from.copy_(own.cepstral.amax(1).quantile(1 - _FAMILIAR_SHARE))
    if not held_out:
        return
    labels = labels_of(notes, model.instruments).to(own.network.device)
    moved = expert_scores(model, notes, moved=True)
    moved = moved._replace(cepstral=torch.full_like(moved.cepstral, -1e6))
    model.log_sharpness.zero_()
    scales = [best_log_scale(model.join(each).log_probabilities, labels) for each in (moved, own)]
    model.log_sharpness.copy_(torch.stack(scales))


def expert_scores(
    model: InstrumentRecognizer, notes: Notes, *, moved: bool = False
) -> ExpertScores:
    """The experts' scores for `notes`, or for them `moved` to another room and channel."""

    def profiles(some: Notes) -> Profile:
        batch = collate([(item.features(), int(moved)) for item in some])
        generator = torch.Generator().manual_seed(int(some[0].key[:8], 16))
        return augment_profiles(batch, generator, _CALIBRATION_STRENGTH) if moved else batch

    return ExpertScores(*move_to_model(score_notes(model.opinions, notes, profiles, model), model))
