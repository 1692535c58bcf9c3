"""Train, validation and test sets, split by pitch, by file or by group.

One pitch at two dynamics is nearly the same recording, so all of an instrument's notes of one
pitch stay together. The notes of one recording share a room, a take and each other's
reverberation, so they stay together instead, if there are files enough. An instrument's split
depends only on its own notes and the seed. Gestures are first split by who made them, so that the
test is on players whom the training has not heard.
"""

import contextlib
import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from unicodedata import normalize

from timbre_torch.data.batching import group_by
from timbre_torch.data.finding.names import instrument_in_filename, instruments_in
from timbre_torch.data.messages import MAX_INSTRUMENTS_LISTED, join_names
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import InputError, require

__all__ = ["assign_splits", "pitch_folds"]

# The indices of notes that stay together: one instrument's of one pitch, or one recording's.
Unit = list[int]

MIN_FILES = 4  # to split by file: two for training, one for validation and one for the test
_MIN_TRAINING_FILES = MIN_FILES - 1
_MIN_PITCHES_FOR_VALIDATION = 4
_ORDER = ("train", "validation", "test")
_GROUP_TRIES, _COST_TOLERANCE = 50, 0.1  # random choices of test groups; how near the best will do


def assign_splits(
    notes: Sequence[NoteClip], *, test_fraction: float, validation_fraction: float, seed: int
) -> list[NoteClip]:
    """The notes in the same order, each with a split.

    A note with no split follows the other notes of its pitch. Of an instrument's pitches that have
    none, `test_fraction` go to test and the rest to train, which always gets one if it has none.
    Unless the instrument has validation notes, `validation_fraction` of its train pitches then
    become validation, if there are at least four, and never the lowest or the highest.

    Recordings are split in the same way, each one whole, if the instrument has `MIN_FILES`.
    Single notes of one pitch count as one file.
    """
    for name, fraction in (("test", test_fraction), ("validation", validation_fraction)):
        require(0 <= fraction < 1, f"{name}_fraction must be from 0 to below 1, not {fraction}")
    splits = [note.split for note in notes]
    for instrument, (pitches, recordings) in _make_units(notes, MIN_FILES).items():
        generator = _instrument_generator(seed, instrument)
        splitter = _Splitter(splits, test_fraction, validation_fraction, generator)
        splitter.split_pitches(pitches, notes)
        if recordings:
            splitter.split_recordings(recordings, pitches)
    return [replace(note, split=split) for note, split in zip(notes, splits, strict=True)]


def pitch_folds(notes: Sequence[NoteClip], num_folds: int, seed: int) -> list[int]:
    """A fold from 0 to `num_folds - 1` for each note, the same for one instrument and pitch.

    Each fold is spread over an instrument's range. Given splits are ignored. A recording is in
    one fold, if there are as many files as a split by file leaves outside the test.
    """
    require(num_folds >= 2, f"cross-validation needs at least 2 folds, not {num_folds}")
    folds = [0] * len(notes)
    for instrument, (pitches, recordings) in _make_units(notes, _MIN_TRAINING_FILES).items():
        units, generator = pitches + recordings, _instrument_generator(seed, instrument)
        for start in range(0, len(units), num_folds):
            order = sorted(range(num_folds), key=lambda _: generator.random())
            for fold, unit in zip(order, units[start:], strict=False):
                for index in unit:
                    folds[index] = fold
    return folds


def assign_groups(notes: Sequence[NoteClip]) -> list[NoteClip]:
    """The `notes`, in the group of their collection or named instrument if they lack their own."""
    if any(note.group for note in notes) or len({note.collection for note in notes}) > 1:
        return [replace(note, group=note.group or note.collection) for note in notes]
    named = [normalize("NFKC", instrument_in_filename(x.path.name)).casefold() for x in notes]
    if all(map(instruments_in, named)):
        return [replace(note, group=name) for note, name in zip(notes, named, strict=True)]
    return list(notes)


def split_by_group(
    notes: Sequence[NoteClip], test_fraction: float, seed: int
) -> tuple[list[NoteClip], list[str]]:
    """The `notes` with whole groups in test and the others in train, and remarks on that.

    A class that the groups cannot divide keeps no split. Nor does any, if some are given.
    """
    groups = sorted({note.group for note in notes} - {""})
    if len(groups) < 2 or not 0 < test_fraction < 1 or any(note.split for note in notes):
        return list(notes), []
    totals = Counter(note.instrument for note in notes)
    counts = {name: Counter(x.instrument for x in notes if x.group == name) for name in groups}

    def test_shares(held_out: Collection[str]) -> dict[str, float]:
        in_test = sum((counts[name] for name in held_out), Counter[str]())
        return {label: in_test[label] / total for label, total in totals.items()}

    def cost(held_out: Collection[str]) -> float:
        """A class that is not on both sides costs more than any imbalance."""
        shares = test_shares(held_out).values()
        undivided = sum(share in (0, 1) for share in shares)
        return 2 * undivided + sum(abs(share - test_fraction) for share in shares) / len(totals)

    held_out = _greedy_subset(groups, cost, random.Random(f"{seed} groups"))
    undivided = {label for label, share in test_shares(held_out).items() if share in (0, 1)}
    remarks = []
    if len(undivided) < len(totals):
        size = f"{sum(counts[name].total() for name in held_out)} of {len(notes)} gestures"
        remarks.append(f"split by group: the test set is {join_names(held_out)} ({size})")
    if undivided:
        fact = f"split {join_names(undivided)} within groups, as whole groups cannot divide them"
        remarks.append(f"{fact}. Their scores will be optimistic")
    sides = {name: "test" if name in held_out else "train" for name in ("", *groups)}
    result = [x if x.instrument in undivided else replace(x, split=sides[x.group]) for x in notes]
    return result, remarks


def _greedy_subset(
    names: list[str], cost: Callable[[list[str]], float], generator: random.Random
) -> list[str]:
    """Some of `names` whose `cost` is near the least that greedy searches in random order find."""
    candidates = []
    for _ in range(_GROUP_TRIES):
        first, *others = sorted(names, key=lambda _: generator.random())
        chosen = [first]
        for name in others:
            if cost([*chosen, name]) < cost(chosen):
                chosen.append(name)
        candidates.append(chosen)
    least = min(map(cost, candidates))
    return next(chosen for chosen in candidates if cost(chosen) <= least + _COST_TOLERANCE)


def describe_divided_recordings(before: Sequence[NoteClip], after: Sequence[NoteClip]) -> list[str]:
    """A line on the instruments whose recordings the split has divided, if there are any."""
    sides: dict[tuple[str, str], set[str | None]] = defaultdict(set)
    for given, note in zip(before, after, strict=True):
        if note.cut_by and given.split in (None, "train"):
            sides[note.instrument, note.name].add(note.split)
    names = sorted({instrument for (instrument, _), splits in sides.items() if len(splits) > 1})
    if not names:
        return []
    instruments = join_names(names, MAX_INSTRUMENTS_LISTED)
    fact = f"split {instruments} by pitch, as a split by file needs {MIN_FILES} files"
    return [f"{fact}. Held-out notes share files with training notes, so scores will be optimistic"]


def find_leaks(notes: Sequence[NoteClip], digest: Callable[[Path], str]) -> dict[NoteClip, str]:
    """The held-out notes whose sound is also in an earlier split, each with the reason."""
    by_size: dict[int, list[NoteClip]] = defaultdict(list)
    for note in sorted(notes, key=lambda note: _ORDER.index(note.split)):
        with contextlib.suppress(OSError, ValueError):
            by_size[note.path.stat().st_size].append(note)
    first: dict[tuple[str, float | None, float | None], NoteClip] = {}
    leaks = {}
    for size, same_size in by_size.items():
        if size == 0 or same_size[0].split == same_size[-1].split:
            continue  # only files of one size can be copies, and the others need no reading
        for note in same_size:
            with contextlib.suppress(InputError):
                original = first.setdefault((digest(note.path), note.start, note.end), note)
                if original.split != note.split:
                    copy = f"{note.location} is a copy of {original.title}"
                    leaks[note] = f"{copy}, which is in {original.split}"
    return leaks


@dataclass
class _Splitter:
    """Splits the units of one instrument, by writing into `splits`, which has each note's."""

    splits: list[str | None]
    test_fraction: float
    validation_fraction: float
    generator: random.Random

    def split_pitches(self, pitches: list[Unit], notes: Sequence[NoteClip]) -> None:
        """Choose the test pitches, and then validation pitches inside the training range."""
        self._choose_test(pitches, others=[])
        train = self._train_parts(pitches)
        needs_validation = self.validation_fraction and "validation" not in self._splits_in(pitches)
        if not needs_validation or len(train) < _MIN_PITCHES_FOR_VALIDATION:
            return
        pitched = [unit for unit in train if notes[unit[0]].midi is not None] or train
        inner = [unit for unit in train if unit not in (pitched[0], pitched[-1])]
        count = max(round(self.validation_fraction * len(train)), 1)
        self._hold_out(inner, min(count, len(inner)), "validation")

    def split_recordings(self, recordings: list[Unit], pitches: list[Unit]) -> None:
        """Split whole `recordings`, after the `pitches` of the instrument's single notes."""
        longest = max(recordings, key=len)
        # Holding out a recording with most of the notes would leave little to train on.
        kept = [longest] if 2 * len(longest) > sum(map(len, recordings + pitches)) else []
        if self._splits_in(kept) == {None}:
            self._assign(longest, "train")
        self._choose_test(recordings, others=pitches)

        train = self._train_parts(recordings)
        is_given = "validation" in self._splits_in(recordings)
        if is_given or len(train) + len(self._train_parts(pitches)) < _MIN_TRAINING_FILES:
            return
        count = round(self.validation_fraction * len(train))
        if self.validation_fraction > 0 and "validation" not in self._splits_in(pitches):
            count = max(count, 1)
        free = [unit for unit in train if unit not in kept]
        self._hold_out(free, min(count, len(train) - 1), "validation")

    def _choose_test(self, units: list[Unit], others: list[Unit]) -> None:
        """Give a split to each note of `units` that has none. `others` have theirs already."""
        present = self._splits_in(units + others)
        free = []
        for unit in units:
            given = [name for name in _ORDER if name in self._splits_in([unit])]
            unsplit = [index for index in unit if self.splits[index] is None]
            self._assign(unsplit, given[0] if given else "train")
            if not given:
                free.append(unit)
        count = round(self.test_fraction * len(free))
        if self.test_fraction > 0 and "test" not in present:
            count = max(count, 1)
        self._hold_out(free, min(count, len(free) if "train" in present else len(free) - 1), "test")

    def _hold_out(self, units: list[Unit], count: int, split: str) -> None:
        """Move to `split` one unit at random from each of `count` equal strata of `units`."""
        for stratum in range(count):
            low, high = stratum * len(units) // count, (stratum + 1) * len(units) // count
            self._assign(units[low + int(self.generator.random() * (high - low))], split)

    def _assign(self, unit: Unit, split: str) -> None:
        for index in unit:
            self.splits[index] = split

    def _splits_in(self, units: list[Unit]) -> set[str | None]:
        return {self.splits[index] for unit in units for index in unit}

    def _train_parts(self, units: list[Unit]) -> list[Unit]:
        """The train part of each unit that has one."""
        parts = ([index for index in unit if self.splits[index] == "train"] for unit in units)
        return [part for part in parts if part]


def _make_units(
    notes: Sequence[NoteClip], min_files: int
) -> dict[str, tuple[list[Unit], list[Unit]]]:
    """Each instrument's pitches and its recordings. With under `min_files`, all go by pitch."""
    units = {}
    for instrument, own in group_by(range(len(notes)), lambda row: notes[row].instrument).items():
        by_name = group_by(own, lambda row: notes[row].name)
        recordings: list[Unit] = []
        singles: Unit = []
        for _, unit in sorted(by_name.items()):
            if sum(notes[index].cut_by is not None for index in unit) > 1:
                recordings.append(unit)
            else:
                singles += unit
        pitches = _units_by_pitch(notes, singles)
        if len(pitches) + len(recordings) >= min_files:
            units[instrument] = pitches, recordings
        else:
            units[instrument] = _units_by_pitch(notes, sum(recordings, singles)), []
    return units


def _units_by_pitch(notes: Sequence[NoteClip], indices: Unit) -> list[Unit]:
    """A unit for each pitch from low to high, then the notes of unknown pitch, each alone."""
    units: dict[tuple[float, str], Unit] = defaultdict(list)
    for index in sorted(indices):
        note = notes[index]
        units[(math.inf, note.title) if note.midi is None else (note.midi, "")].append(index)
    return [units[key] for key in sorted(units)]


def _instrument_generator(seed: int, instrument: str) -> random.Random:
    # Unlike hash(), seeding with a string gives the same in every process.
    return random.Random(f"{seed} {instrument!a}")
