"""The cached profiles of each note and of its augmented copies, and batches of them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.data.batching import parallel_map
from timbre_torch.data.cache import Features
from timbre_torch.features import Profile
from timbre_torch.features.profile import NUM_PARTIALS, RATE, cut_openings, measure_profile
from timbre_torch.synthetic.augmentation import augment_note, random_excerpts

__all__: list[str] = []


@dataclass(frozen=True)
class Profiles:
    """Extracts each note's profile as copy 0. For training, further copies are the note in so many
    `rooms`, and then so many `excerpts` from phrases that are played on it."""

    rooms: int = 0
    excerpts: int = 0
    finds_onsets = True

    def __repr__(self) -> str:
        # This keys the cache, and an unfinished run knows its notes by their keys.
        if not self.rooms:
            return "Profiles(rooms=0)"
        return f"PerformedProfiles(rooms={self.rooms}, excerpts={self.excerpts}, shifted=False)"

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features]:
        batch, lengths = cut_openings(waveform, sample_rate, lengths)
        own = measure_profile(batch, lengths)
        notes: list[Features] = [{"f0_hz": f0_hz} for f0_hz in own.f0_hz]
        _store(notes, 0, own, batch.dtype)
        sounds = [row[:length] for row, length in zip(batch, lengths.tolist(), strict=True)]
        # A note's copies must not depend on its batch.
        seeds = (lengths * 256 + (12 * own.f0_hz.log2()).round().long()).tolist()
        for copy, each in enumerate(zip(*map(self._copies, sounds, seeds), strict=True), 1):
            copies, factors = zip(*each, strict=True)
            counts = lengths.new_tensor([len(sound) for sound in copies])
            openings = cut_openings(pad_sequence([*copies], True), RATE, counts)
            profile = measure_profile(*openings, own.f0_hz * batch.new_tensor(factors))
            _store(notes, copy, profile, torch.half)
        return notes

    def _copies(self, sound: Tensor, seed: int) -> list[tuple[Tensor, float]]:
        """Each with the factor on its pitch."""
        generator = torch.Generator().manual_seed(seed)
        in_rooms = [augment_note(sound, generator) for _ in range(self.rooms)]
        if not self.excerpts:
            return in_rooms
        return in_rooms + random_excerpts(sound, self.excerpts, np.random.default_rng(seed))


def collate(copies: Sequence[tuple[Features, int]]) -> Profile:
    """A batch of the given copy of each note."""

    def column(name: str) -> list[Tensor]:
        return [note[f"{name}.{copy}"].float() for note, copy in copies]

    frames, values = (pad_sequence(column(name), True) for name in ("frames", "cepstra"))
    lengths = torch.tensor([len(note[f"frames.{copy}"]) for note, copy in copies])
    partials_db, noise_db, cents = frames.split(NUM_PARTIALS, 2)
    f0_hz = torch.stack(column("f0_hz"))
    return Profile(partials_db, noise_db, cents[..., 0], values, f0_hz, lengths)


def trim_padding(notes: Profile) -> Profile:
    """A batch that ends with its longest note."""
    time = int(notes.lengths.max())
    return notes._replace(
        partials_db=notes.partials_db[:, :time],
        noise_db=notes.noise_db[:, :time],
        cents=notes.cents[:, :time],
        cepstra=notes.cepstra[:, : (time + 1) // 2],
    )


@functools.lru_cache(maxsize=2)  # for the runs of a sweep
def generated_features(
    make: Callable[[int], Tensor], count: int, seed: int, extractor: Profiles
) -> list[Features]:
    """Those of `count` sounds that `make` gives at `RATE`, each from a seed."""

    def analyse(first: int) -> Sequence[Features]:
        sounds = [make((seed << 20) + number) for number in range(first, min(first + 10, count))]
        lengths = torch.tensor([len(sound) for sound in sounds])
        return extractor(pad_sequence(sounds, True), RATE, lengths, lengths)

    return [note for part in parallel_map(analyse, range(0, count, 10)) for note in part]


def _store(notes: list[Features], copy: int, profile: Profile, dtype: torch.dtype) -> None:
    frames = torch.cat([profile.partials_db, profile.noise_db, profile.cents[..., None]], 2)
    for row, (note, length) in enumerate(zip(notes, profile.lengths.tolist(), strict=True)):
        note[f"frames.{copy}"] = frames[row, :length].to(dtype)
        note[f"cepstra.{copy}"] = profile.cepstra[row, : (length + 1) // 2].to(dtype)
        note[f"f0_hz.{copy}"] = profile.f0_hz[row]
