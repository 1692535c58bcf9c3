"""Sampling an epoch: which sound, which augmented copy of it, and how long a crop of that."""

import functools
from collections import Counter
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.data.analysis import Notes
from timbre_torch.data.cache import Features
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.features.profile import MAX_FRAMES, Profile
from timbre_torch.synthetic.out_of_distribution import electronic_note, non_note_sound
from timbre_torch.tasks.classification import labels_of
from timbre_torch.tasks.recognizer.profiles import Profiles, collate, generated_features

__all__: list[str] = []

_MIN_DRAWS, _MAX_DRAWS = 256, 8192  # in an epoch
_SORTED_STEPS = 4  # the draws of so many steps are sorted by length, which spares padding
_MIN_GENERATED, _MAX_GENERATED = 100, 400
_KEPT_NOTES = 6000  # in memory: about 1 GB

Draw = tuple[int, int, int]
"""A sound's number, its copy, and how many of its frames to keep."""


class EpochSampler:
    """Samples the `notes`, and generated sounds of other instruments and of no instrument."""

    batch_size = 48

    def __init__(
        self, train: Notes, validation: Notes, instruments: Sequence[str], rooms: int, seed: int
    ) -> None:
        self.notes, self.rooms = [*train, *validation], rooms
        count = min(max(len(train) // 4, _MIN_GENERATED), _MAX_GENERATED)
        classes = self._generate(count, seed)
        self.generated = [features for own in classes for features in own]
        extra = [len(instruments) + number for number, own in enumerate(classes) for _ in own]
        self.labels = torch.cat([labels_of(self.notes, instruments), torch.tensor(extra)])
        self.sound_weights = self._weights()
        self._frames = [_frame_counts(self.features(row)) for row in range(len(self.labels))]

    def features(self, row: int) -> Features:
        """Those of a sound."""
        if row >= len(self.notes):
            return self.generated[row - len(self.notes)]
        return self._in_memory[row] if row < _KEPT_NOTES else self.notes[row].features()

    @functools.cached_property
    def _in_memory(self) -> list[Features]:
        return [item.features() for item in self.notes[:_KEPT_NOTES]]

    def plan(self, generator: torch.Generator) -> list[tuple[list[Draw], int]]:
        """Each step's draws, of about one length, and a seed."""
        count = min(max(len(self.notes), _MIN_DRAWS), _MAX_DRAWS)
        count -= count % self.batch_size
        rows = self.sound_weights.multinomial(count, replacement=True, generator=generator)
        copies, frames, length = self._choose(rows, torch.rand(4, count, generator=generator))
        group = torch.arange(count) // (_SORTED_STEPS * self.batch_size)
        order = (length + 2 * MAX_FRAMES * group).argsort(stable=True)
        steps = torch.stack([rows, copies, frames], 1)[order].view(-1, self.batch_size, 3)
        steps = steps[torch.randperm(len(steps), generator=generator)]
        seeds = torch.randint(1 << 31, (len(steps),), generator=generator)
        return list(zip(steps.tolist(), seeds.tolist(), strict=True))

    def crop(self, draws: Sequence[Draw]) -> Profile:
        """The profiles of a batch of draws."""
        notes = collate([(self.features(row), copy) for row, copy, _ in draws])
        frames = torch.tensor([frames for _, _, frames in draws])
        return notes._replace(lengths=notes.lengths.minimum(frames))

    def loss_weights(self, seen: Tensor) -> Tensor:
        """(members, sounds), for networks that are trained on only the `seen` (members, notes).

        The notes that a network sees make up for the others of their instrument.
        """
        weights = F.pad(seen.float(), (0, len(self.generated)), value=1)
        classes = F.one_hot(self.labels).float() * self.sound_weights[:, None]
        share_seen = (weights @ classes / classes.sum(0)).clamp_min(1e-6)
        return weights / share_seen[:, self.labels]

    def _generate(self, count: int, seed: int) -> list[list[Features]]:
        """The sounds of each class that follows the instruments."""
        others = generated_features(electronic_note, count // 2, seed, Profiles(1, excerpts=1))
        return [others, generated_features(non_note_sound, count, seed, Profiles(1))]

    def _weights(self) -> Tensor:
        weights = sampling_weights([item.note for item in self.notes])
        generated = self.labels[len(self.notes) :]
        return torch.cat([weights, 1 / generated.bincount()[generated]])

    def _choose(self, rows: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each draw's copy, its most frames, and about how long it will be."""
        dry_share, excerpt_share, cropped_share, fewest_frames = 0.3, 0.42, 0.5, 10
        kind, which, whole, kept = uniform
        lengths = [self._frames[row] for row in rows.tolist()]
        rooms = torch.where(rows < len(self.notes), self.rooms, 1)
        excerpts = torch.tensor([len(own) for own in lengths]) - 1 - rooms
        is_excerpt = (kind > 1 - excerpt_share) & (excerpts > 0)
        copies = torch.where(is_excerpt, 1 + rooms + which * excerpts, 1 + which * rooms).long()
        copies *= kind > dry_share
        # Every instrument comes at every length, so that none is known by its collection's.
        cropped = (fewest_frames * (MAX_FRAMES / fewest_frames) ** kept**0.7).long()
        frames = cropped.where(whole < cropped_share, MAX_FRAMES)
        own = [each[copy] for each, copy in zip(lengths, copies.tolist(), strict=True)]
        return copies, frames, frames.minimum(torch.tensor(own))


def sampling_weights(notes: Sequence[NoteClip]) -> Tensor:
    """How often to draw each note (notes,).

    An instrument's collections share its draws by the roots of their sizes: far more evenly than
    their notes would, yet five notes do not count as much as a hundred at every dynamic. Its draws
    grow with the root of the number of collections, since it has that much more to teach.
    """
    sizes = Counter((note.instrument, note.collection) for note in notes)
    worth = {key: size**0.5 for key, size in sizes.items()}
    weights = {}
    for (instrument, collection), size in sizes.items():
        own = [value for (name, _), value in worth.items() if name == instrument]
        share = worth[instrument, collection] / sum(own)
        weights[instrument, collection] = share * len(own) ** 0.5 / size
    return torch.tensor([weights[note.instrument, note.collection] for note in notes])


def _frame_counts(features: Features) -> list[int]:
    """The length of each copy of a sound."""
    count = sum(name.startswith("frames.") for name in features)
    return [len(features[f"frames.{copy}"]) for copy in range(count)]
