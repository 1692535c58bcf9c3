"""Who made each gesture, and a split that tests on players whom the training has not heard."""

import random
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from unicodedata import normalize

from timbre_torch.data.names import instrument_in_name
from timbre_torch.data.note import Note
from timbre_torch.data.remarks import listed
from timbre_torch.data.vocabulary import (
    Role,
    instruments_in,
    names_a_shape,
    names_players,
    role_of,
    words_of,
)

__all__: list[str] = []

_TRIES, _GOOD_ENOUGH = 50, 0.1  # random choices of groups, and how far from the best one may be


def top_folders_are_groups(paths: Collection[Sequence[str]], known: Collection[str] | None) -> bool:
    """Whether `paths` of folders are `speaker/gesture`, as against `gesture/speaker`.

    Both look alike, so the names decide: a trained model's `known` classes, or their words.
    """
    if not all(len(path) > 1 for path in paths):
        return False
    top, second = ({path[level] for path in paths} for level in (0, 1))
    if known is not None:
        names = {name.casefold() for name in known}
        at_top, below = ({name.casefold() for name in level} & names for level in (top, second))
        if at_top or below:
            return len(below) > len(at_top)
    if all(words_of(name) and role_of(name) is Role.ARTICULATION for name in top):
        return False

    def like_classes(names: set[str]) -> float:
        return sum(names_a_shape(name) - names_players(name) for name in names) / len(names)

    is_shared = len({tuple(path[:2]) for path in paths}) > len(second)
    can_be_classes = len(second) > 1 and (is_shared or len(top) == 1)
    return can_be_classes and like_classes(second) > like_classes(top)


def second_folders_are_groups(paths: Collection[Sequence[str]]) -> bool:
    """Whether most `paths` go on from their class with players, whom the classes share."""
    deep = [path for path in paths if len(path) > 1]
    if 2 * len(deep) <= len(paths) or any(role_of(path[1]) is Role.LAYER for path in deep):
        return False
    return len({tuple(path[:2]) for path in deep}) > len({path[1] for path in deep}) > 1


def with_groups(notes: Sequence[Note]) -> list[Note]:
    """The `notes`, in the group of their collection or named instrument if they lack their own."""
    if any(note.group for note in notes) or len({note.collection for note in notes}) > 1:
        return [replace(note, group=note.group or note.collection) for note in notes]
    named = [normalize("NFKC", instrument_in_name(note.path.name)).casefold() for note in notes]
    if all(map(instruments_in, named)):
        return [replace(note, group=name) for note, name in zip(notes, named, strict=True)]
    return list(notes)


def split_by_group(
    notes: Sequence[Note], test_fraction: float, seed: int
) -> tuple[list[Note], list[str]]:
    """The `notes` with whole groups in test and the others in train, and remarks on that.

    A class that the groups cannot divide keeps no split. Nor does any, if some are given.
    """
    groups = sorted({note.group for note in notes} - {""})
    if len(groups) < 2 or not 0 < test_fraction < 1 or any(note.split for note in notes):
        return list(notes), []
    totals = Counter(note.instrument for note in notes)
    counts = {name: Counter(x.instrument for x in notes if x.group == name) for name in groups}

    def shares(held: Collection[str]) -> dict[str, float]:
        return {k: sum(counts[name][k] for name in held) / total for k, total in totals.items()}

    def cost(held: Collection[str]) -> float:
        """A class that is not on both sides costs more than any imbalance."""
        found = shares(held).values()
        undivided = sum(share in (0, 1) for share in found)
        return 2 * undivided + sum(abs(share - test_fraction) for share in found) / len(totals)

    generator, candidates = random.Random(f"{seed} groups"), []
    for _ in range(_TRIES):
        first, *others = sorted(groups, key=lambda _: generator.random())
        held = [first]
        for name in others:
            if cost([*held, name]) < cost(held):
                held.append(name)
        candidates.append(held)
    least = min(map(cost, candidates))
    held = next(each for each in candidates if cost(each) <= least + _GOOD_ENOUGH)

    undivided = {label for label, share in shares(held).items() if share in (0, 1)}
    size = f"{sum(counts[name].total() for name in held)} of {len(notes)} gestures"
    remarks = [f"split by group: the test has {listed(set(held))} ({size})"]
    if undivided:
        fault = f"split {listed(undivided)} within groups, as the groups do not divide them"
        remarks = [*remarks[: len(undivided) < len(totals)], f"{fault}. That flatters the scores"]
    return [
        x if x.instrument in undivided else replace(x, split="test" if x.group in held else "train")
        for x in notes
    ], remarks
