"""Train, validation and test sets, split by pitch or by file.

One pitch at two dynamics is nearly the same recording, so all of an instrument's notes of one
pitch stay together. The notes of one recording share a room, a take and each other's
reverberation, so they stay together instead, if there are files enough. An instrument's split
depends only on its own notes and the seed.
"""

import contextlib
import math
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from timbre_torch.data.cache import file_digest
from timbre_torch.data.note import Note
from timbre_torch.errors import InputError, require

__all__ = ["assign_splits", "pitch_folds"]

# The positions in the list of notes of one instrument's notes of one pitch, or of one recording.
Group = list[int]

MIN_FILES = 4  # to split by file: two for training, one for validation and one for the test
_MIN_TRAINING_FILES = MIN_FILES - 1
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

    Recordings are dealt out in the same way, each one whole, if the instrument has `MIN_FILES`.
    Single notes of one pitch count as one file.
    """
    for name, fraction in (("test", test_fraction), ("validation", validation_fraction)):
        require(0 <= fraction < 1, f"{name}_fraction must be from 0 to below 1, not {fraction}")
    result = list(notes)
    for instrument, (pitches, recordings) in _groups(notes, MIN_FILES).items():
        generator = _generator(seed, instrument)
        _complete_splits(result, pitches, test_fraction, generator)
        _take_validation(result, pitches, validation_fraction, generator)
        if recordings:
            fractions = test_fraction, validation_fraction
            _split_recordings(result, recordings, pitches, *fractions, generator)
    return result


def pitch_folds(notes: Sequence[Note], num_folds: int, seed: int) -> list[int]:
    """A fold from 0 to `num_folds - 1` for each note, the same for one instrument and pitch.

    Each fold is spread over an instrument's range. Given splits are ignored. A recording is in
    one fold, if there are as many files as a split by file leaves outside the test.
    """
    require(num_folds >= 2, f"cross-validation needs at least 2 folds, not {num_folds}")
    folds = [0] * len(notes)
    for instrument, (pitches, recordings) in _groups(notes, _MIN_TRAINING_FILES).items():
        groups, generator = pitches + recordings, _generator(seed, instrument)
        for start in range(0, len(groups), num_folds):
            order = sorted(range(num_folds), key=lambda _: generator.random())
            for fold, group in zip(order, groups[start:], strict=False):
                for index in group:
                    folds[index] = fold
    return folds


def leaked(notes: Sequence[Note], digest: Callable[[Path], str] = file_digest) -> dict[Note, str]:
    """The held-out notes whose sound is also in an earlier split, each with the reason."""
    by_size: dict[int, list[Note]] = defaultdict(list)
    for note in sorted(notes, key=lambda note: _ORDER.index(note.split)):
        with contextlib.suppress(OSError, ValueError):
            by_size[note.path.stat().st_size].append(note)
    first: dict[tuple[str, float | None, float | None], Note] = {}
    leaks = {}
    for size, alike in by_size.items():
        if size == 0 or alike[0].split == alike[-1].split:
            continue  # only files of one size can be copies, and the others need no reading
        for note in alike:
            with contextlib.suppress(InputError):
                twin = first.setdefault((digest(note.path), note.start, note.end), note)
                if twin.split != note.split:
                    copy = f"{note.place} is a copy of {twin.title}"
                    leaks[note] = f"{copy}, which is in {twin.split}"
    return leaks


def _complete_splits(
    notes: list[Note],
    groups: list[Group],
    test_fraction: float,
    generator: random.Random,
    others: Sequence[Group] = (),
) -> None:
    """Give a split, in place, to each note of `groups` that has none.

    `others` are the rest of the instrument's notes, which have theirs.
    """
    present = _splits_in(notes, [*groups, *others])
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
    if fraction == 0 or "validation" in _splits_in(notes, groups):
        return
    train = _in_training(notes, groups)
    if len(train) < _MIN_PITCHES_FOR_VALIDATION:
        return
    pitched = [group for group in train if notes[group[0]].midi is not None] or train
    inner = [group for group in train if group not in (pitched[0], pitched[-1])]
    count = min(max(round(fraction * len(train)), 1), len(inner))
    for group in _spread(inner, count, generator):
        _assign(notes, group, "validation")


def _split_recordings(
    notes: list[Note],
    recordings: list[Group],
    pitches: list[Group],
    test_fraction: float,
    validation_fraction: float,
    generator: random.Random,
) -> None:
    """Deal out one instrument's `recordings` in place, after its single notes' `pitches`."""
    total = sum(map(len, recordings + pitches))
    longest = max(recordings, key=len)
    # Holding out a recording with most of the notes would leave little to train on.
    kept = [longest] if 2 * len(longest) > total else []
    if kept and _splits_in(notes, kept) == {None}:
        _assign(notes, longest, "train")
    _complete_splits(notes, recordings, test_fraction, generator, pitches)

    train = _in_training(notes, recordings)
    count = round(validation_fraction * len(train))
    if validation_fraction > 0 and "validation" not in _splits_in(notes, pitches):
        count = max(count, 1)
    is_given = "validation" in _splits_in(notes, recordings)
    if is_given or len(train) + len(_in_training(notes, pitches)) < _MIN_TRAINING_FILES:
        return
    free = [group for group in train if group not in kept]
    for group in _spread(free, min(count, len(train) - 1), generator):
        _assign(notes, group, "validation")


def _groups(notes: Sequence[Note], min_files: int) -> dict[str, tuple[list[Group], list[Group]]]:
    """Each instrument's pitches and its recordings. With under `min_files`, all go by pitch."""
    files: dict[str, dict[str, Group]] = defaultdict(lambda: defaultdict(list))
    for index, note in enumerate(notes):
        files[note.instrument][note.name].append(index)
    groups = {}
    for instrument, by_name in files.items():
        recordings: list[Group] = []
        singles: Group = []
        for _, group in sorted(by_name.items()):
            if sum(notes[index].cut_by is not None for index in group) > 1:
                recordings.append(group)
            else:
                singles += group
        pitches = _by_pitch(notes, singles)
        if len(pitches) + len(recordings) >= min_files:
            groups[instrument] = pitches, recordings
        else:
            groups[instrument] = _by_pitch(notes, sum(recordings, singles)), []
    return groups


def _by_pitch(notes: Sequence[Note], indices: Group) -> list[Group]:
    """The groups from low to high, then the notes of unknown pitch, each alone."""
    groups: dict[tuple[float, str], Group] = defaultdict(list)
    for index in sorted(indices):
        note = notes[index]
        groups[(math.inf, note.title) if note.midi is None else (note.midi, "")].append(index)
    return [groups[key] for key in sorted(groups)]


def _splits_in(notes: Sequence[Note], groups: Sequence[Group]) -> set[str | None]:
    return {notes[index].split for group in groups for index in group}


def _in_training(notes: Sequence[Note], groups: Sequence[Group]) -> list[Group]:
    """The train part of each group that has one."""
    return [kept for group in groups if (kept := [i for i in group if notes[i].split == "train"])]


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
