"""Train, validation and test sets, split by pitch.

One pitch at two dynamics is nearly the same recording, so all of an instrument's notes of one
pitch stay together. An instrument's split depends only on its own pitches and the seed.
"""

import contextlib
import math
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from timbre_torch.data.cache import file_digest
from timbre_torch.data.note import Note
from timbre_torch.errors import InputError, require

__all__ = ["assign_splits", "pitch_folds"]

# The positions in the list of notes of one instrument's notes of one pitch.
Group = list[int]

_MIN_PITCHES_FOR_VALIDATION = 4
_ORDER = ("train", "validation", "test")


def assign_splits(
    notes: Sequence[Note], *, test_fraction: float, validation_fraction: float, seed: int
) -> list[Note]:
    """The notes in the same order, each with a split.

    A note with no split follows the other notes of its pitch. Of an instrument's pitches that have
    none, `test_fraction` go to test and the rest to train, which always gets one if it has none.
    Unless the instrument has validation notes, `validation_fraction` of its train pitches then
    become validation, if there are at least four, and never the lowest or the highest.
    """
    for name, fraction in (("test", test_fraction), ("validation", validation_fraction)):
        require(0 <= fraction < 1, f"{name}_fraction must be from 0 to below 1, not {fraction}")
    result = list(notes)
    for instrument, groups in _pitch_groups(notes).items():
        generator = _generator(seed, instrument)
        _complete_splits(result, groups, test_fraction, generator)
        _take_validation(result, groups, validation_fraction, generator)
    return result


def pitch_folds(notes: Sequence[Note], num_folds: int, seed: int) -> list[int]:
    """A fold from 0 to `num_folds - 1` for each note, the same for one instrument and pitch.

    Each fold is spread over an instrument's range. Given splits are ignored.
    """
    require(num_folds >= 2, f"cross-validation needs at least 2 folds, not {num_folds}")
    folds = [0] * len(notes)
    for instrument, groups in _pitch_groups(notes).items():
        generator = _generator(seed, instrument)
        for start in range(0, len(groups), num_folds):
            order = sorted(range(num_folds), key=lambda _: generator.random())
            for fold, group in zip(order, groups[start:], strict=False):
                for index in group:
                    folds[index] = fold
    return folds


def leaked(notes: Sequence[Note]) -> dict[Note, str]:
    """The held-out notes whose files are also in an earlier split, each with the reason."""
    by_size: dict[int, list[Note]] = defaultdict(list)
    for note in sorted(notes, key=lambda note: _ORDER.index(note.split)):
        with contextlib.suppress(OSError, ValueError):
            by_size[note.path.stat().st_size].append(note)
    first: dict[str, Note] = {}
    leaks = {}
    for size, alike in by_size.items():
        if size == 0 or alike[0].split == alike[-1].split:
            continue  # only files of one size can be copies, and the others need no reading
        for note in alike:
            with contextlib.suppress(InputError):
                twin = first.setdefault(file_digest(note.path), note)
                if twin.split != note.split:
                    leaks[note] = f"{note.path} is a copy of {twin.name}, which is in {twin.split}"
    return leaks


def _complete_splits(
    notes: list[Note], groups: list[Group], test_fraction: float, generator: random.Random
) -> None:
    """Give a split, in place, to each note of one instrument that has none."""
    present = {notes[index].split for group in groups for index in group}
    free = []
    for group in groups:
        given = {notes[index].split for index in group}
        split = next((name for name in _ORDER if name in given), None)
        if split is None:
            free.append(group)
        else:
            _assign(notes, [index for index in group if notes[index].split is None], split)

    count = round(test_fraction * len(free))
    if test_fraction > 0 and "test" not in present:
        count = max(count, 1)
    count = min(count, len(free) if "train" in present else len(free) - 1)
    for group in free:
        _assign(notes, group, "train")
    for group in _spread(free, count, generator):
        _assign(notes, group, "test")


def _take_validation(
    notes: list[Note], groups: list[Group], fraction: float, generator: random.Random
) -> None:
    """Move some of one instrument's train pitches to validation, in place."""
    if fraction == 0 or any(notes[i].split == "validation" for group in groups for i in group):
        return
    train = [kept for group in groups if (kept := [i for i in group if notes[i].split == "train"])]
    if len(train) < _MIN_PITCHES_FOR_VALIDATION:
        return
    pitched = [group for group in train if notes[group[0]].midi is not None] or train
    inner = [group for group in train if group not in (pitched[0], pitched[-1])]
    count = min(max(round(fraction * len(train)), 1), len(inner))
    for group in _spread(inner, count, generator):
        _assign(notes, group, "validation")


def _pitch_groups(notes: Sequence[Note]) -> dict[str, list[Group]]:
    """Each instrument's groups from low to high, then its notes of unknown pitch, each alone."""
    groups: dict[str, dict[tuple[float, str], Group]] = defaultdict(lambda: defaultdict(list))
    for index, note in enumerate(notes):
        key = (math.inf, note.name) if note.midi is None else (note.midi, "")
        groups[note.instrument][key].append(index)
    return {name: [by_key[key] for key in sorted(by_key)] for name, by_key in groups.items()}


def _spread(groups: list[Group], count: int, generator: random.Random) -> list[Group]:
    """One group at random from each of `count` equal stretches of `groups`."""
    if count <= 0:
        return []
    edges = [step * len(groups) // count for step in range(count + 1)]
    return [groups[low + int(generator.random() * (high - low))] for low, high in pairwise(edges)]


def _assign(notes: list[Note], group: Group, split: str) -> None:
    for index in group:
        notes[index] = replace(notes[index], split=split)


def _generator(seed: int, instrument: str) -> random.Random:
    # Unlike hash(), seeding with a string gives the same in every process.
    return random.Random(f"{seed} {instrument!a}")
