"""Training an ensemble whose networks each leave some notes out, on which it is calibrated."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import processes
from timbre_torch.data.analysis import Notes
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import require, require_choice
from timbre_torch.features import Profile
from timbre_torch.models import NoteRecognizer
from timbre_torch.models.recognizer.frame_features import feature_groups
from timbre_torch.tasks.recognizer.augmentation import augment_profiles, drop_feature_groups
from timbre_torch.tasks.recognizer.calibration import HeldOut, calibrate
from timbre_torch.tasks.recognizer.muon import StackedMuon
from timbre_torch.tasks.recognizer.profiles import Profiles, trim_padding
from timbre_torch.tasks.recognizer.sampling import Draw, EpochSampler

__all__: list[str] = []

_LABEL_SMOOTHING, _AUGMENTATION_STRENGTH = 0.05, 0.7
# Notes to calibrate on, in place of the validation notes and at all. Few prove no confidence.
_ENOUGH_LEFT_OUT, _MIN_LEFT_OUT = 100, 20


class Step(NamedTuple):
    """A training batch, and the seed of its augmentation and dropout."""

    notes: Profile
    labels: Tensor  # (batch,)
    weights: Tensor  # (members, batch)
    seed: int


class EnsembleTraining:
    """The data, loss, optimiser and calibration of `RecognizerTask`, whose options it takes."""

    sampler_class = EpochSampler

    def __init__(self, rooms: int, excerpts: int, left_out: list[str] | None) -> None:
        self.rooms, self.excerpts, self.left_out = rooms, excerpts, left_out

    def extractor(self) -> Profiles:
        """The features to cache of a training note."""
        return Profiles(self.rooms, self.excerpts)

    def prepare(self, model: NoteRecognizer, train: Notes, validation: Notes, seed: int) -> None:
        """Choose which notes each network is trained on."""
        self.train, self.validation, self.seed = train, validation, seed
        notes = [item.note for item in (*train, *validation)]
        self.is_left_out = left_out_notes(notes, model.settings["members"], self.left_out)
        self.sampler = self.sampler_class(train, validation, model.instruments, self.rooms, seed)
        seen = ~self.is_left_out
        seen[0, len(train) :] = False
        self.loss_weights = self.sampler.loss_weights(seen)

    def batch(self, entry: tuple[list[Draw], int]) -> Step:
        """This process's tensors for an entry of the sampler's plan."""
        draws, _ = processes.weighted_shard(entry[0])
        rows, seed = [row for row, _, _ in draws], entry[1] + 2 * processes.rank()
        labels, weights = self.sampler.labels[rows], self.loss_weights[:, rows]
        return Step(self.sampler.crop(draws), labels, weights, seed)

    def optimizer(self, model: NoteRecognizer, learning_rate: float) -> torch.optim.Optimizer:
        """Muon for the hidden layers, and AdamW for the rest."""
        matrices = model.network.hidden_matrices()
        rest = [each for each in model.network.parameters() if each not in set(matrices)]
        return StackedMuon(matrices, rest, learning_rate)

    def augment(self, notes: Profile, generator: torch.Generator) -> list[Tensor]:
        """The groups of features of a training batch."""
        notes = augment_profiles(trim_padding(notes), generator, _AUGMENTATION_STRENGTH)
        return drop_feature_groups(feature_groups(notes), generator)

    def loss(self, model: NoteRecognizer, step: Step) -> Tensor:
        """Each network's cross-entropy, on the notes that it does not leave out."""
        generator, lengths = torch.Generator().manual_seed(step.seed), step.notes.lengths
        features = torch.cat(self.augment(step.notes, generator), 2)[:, : int(lengths.max())]
        logits = model.network(features, lengths, generator.manual_seed(step.seed + 1))
        labels = step.labels.expand(len(logits), -1)
        losses = F.cross_entropy(
            logits.mT, labels, reduction="none", label_smoothing=_LABEL_SMOOTHING
        )
        return (losses * step.weights).sum() / step.weights.sum().clamp_min(1)

    def validation_scores(self, model: NoteRecognizer, notes: Profile) -> Tensor:
        """Log probabilities (batch, instruments) by the network that holds out validation notes."""
        return model._member_logits(notes)[0, :, : len(model.instruments)].log_softmax(1)

    def held_out(self, notes: Notes, members: Tensor) -> HeldOut:
        """`notes`, each to be scored by one of the `members` (notes,)."""
        return HeldOut(notes, members)

    def left_out_collections(self) -> HeldOut:
        """The notes that a network has left out because of their collection."""
        members, rows = self.is_left_out.nonzero().T
        return self.held_out([self.sampler.notes[row] for row in rows.tolist()], members)

    def calibrate(self, model: NoteRecognizer) -> None:
        """On the collections that were left out if they are large enough, or else on validation."""
        left_out, last_copy = self.left_out_collections(), self.rooms + self.excerpts
        if len(left_out.notes) >= (_ENOUGH_LEFT_OUT if self.validation else _MIN_LEFT_OUT):
            calibrate(model, left_out, last_copy, across=True)
        elif self.validation:
            first = torch.zeros(len(self.validation), dtype=torch.long)
            calibrate(model, self.held_out(self.validation, first), last_copy, across=False)


def left_out_notes(
    notes: Sequence[NoteClip], members: int, allowed: Sequence[str] | None
) -> Tensor:
    """(members, notes): true where a network is not trained on a note, because of its collection.

    The `allowed` collections, by default all but the largest, are dealt among all networks but the
    first. A network still gets an instrument that it would otherwise lose.
    """
    sizes = Counter(note.collection for note in notes)
    names = [name for name, _ in sizes.most_common()]
    require(len(names) > 1 or not allowed, "model.left_out needs several collections in data.root")
    for name in allowed or ():
        require_choice("collection in model.left_out", name, names)
    dealt = names[1:] if allowed is None else [name for name in names if name in allowed]
    sources = defaultdict(set)
    for note in notes:
        sources[note.instrument].add(note.collection)

    def cost(fold: set[str], name: str) -> tuple[int, int]:
        """Collections of one instrument should go to different networks, and the sizes be even."""
        shared = sum(len(own & fold) for own in sources.values() if name in own)
        return shared, sum(sizes[each] for each in fold)

    folds: list[set[str]] = [set() for _ in range(members)]
    for name in dealt if members > 1 else ():
        min(folds[1:], key=lambda fold: cost(fold, name)).add(name)

    def leaves_out(fold: set[str], note: NoteClip) -> bool:
        return note.collection in fold and not sources[note.instrument] <= fold

    return torch.tensor([[leaves_out(fold, note) for note in notes] for fold in folds])
