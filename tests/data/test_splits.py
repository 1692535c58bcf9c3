import random
from collections import Counter
from itertools import product
from pathlib import Path

import pytest

from timbre_torch.data.note_clip import NoteClip
from timbre_torch.data.splits import assign_splits, pitch_folds, split_by_group
from timbre_torch.errors import InputError


def make(pitches, instrument="oboe", split=None, takes="ab"):
    return [
        NoteClip(Path("/notes"), f"{instrument}/{index}{take}.wav", instrument, midi, split=split)
        for index, midi in enumerate(pitches)
        for take in takes
    ]


def assign(notes, test=0.25, validation=0.2, seed=0):
    return assign_splits(notes, test_fraction=test, validation_fraction=validation, seed=seed)


def pitches(notes, split):
    return sorted({note.midi for note in notes if note.split == split})


@pytest.mark.parametrize("seed", range(10))
def test_pitches_are_parted_and_spread(seed):
    notes = make(range(40, 80))
    result = assign(notes, seed=seed)
    assert [note.name for note in result] == [note.name for note in notes]
    train, validation, test = (pitches(result, name) for name in ("train", "validation", "test"))
    assert sorted(train + validation + test) == list(range(40, 80))
    assert (len(train), len(validation)) == (24, 6)
    assert [midi // 4 for midi in test] == list(range(10, 20))
    assert train[0] < validation[0] and validation[-1] < train[-1]


def test_only_the_seed_and_the_instrument_matter():
    oboe = make([*range(60, 72), None, None])
    mixed = oboe + make(range(50, 90), "flute")
    random.Random(0).shuffle(mixed)
    assert set(assign(oboe)) <= set(assign(mixed))
    assert assign(oboe) != assign(oboe, seed=1)
    folds = dict(zip(mixed, pitch_folds(mixed, 3, 0), strict=True))
    assert pitch_folds(oboe, 3, 0) == [folds[note] for note in oboe]


def test_a_seed_means_the_same_in_every_process():
    assert pitches(assign(make(range(60, 76))), "test") == [61, 67, 68, 74]


@pytest.mark.parametrize(
    ("count", "fractions", "expected"),
    [
        (1, (0.25, 0.2), (1, 0, 0)),
        (2, (0.1, 0.2), (1, 0, 1)),
        (4, (0.25, 0.2), (3, 0, 1)),
        (5, (0.25, 0.1), (3, 1, 1)),
        (5, (0.99, 0.2), (1, 0, 4)),
        (5, (0, 0.99), (2, 3, 0)),
        (9, (0, 0), (9, 0, 0)),
    ],
)
@pytest.mark.parametrize("pitched", [True, False])
def test_few_pitches_and_extreme_fractions(count, fractions, expected, pitched):
    notes = make(range(count) if pitched else [None] * count, takes="a")
    sizes = Counter(note.split for note in assign(notes, *fractions))
    assert (sizes["train"], sizes["validation"], sizes["test"]) == expected


def test_given_splits_are_kept():
    notes = make(range(10), split="train") + make([3], split="test")
    assert assign(notes, validation=0) == notes
    result = assign(notes)
    assert (len(pitches(result, "validation")), pitches(result, "test")) == (2, [3])
    notes += make([20], split="validation")
    assert assign(notes) == notes


@pytest.mark.parametrize("seed", range(5))
def test_notes_with_no_split_follow_their_pitch(seed):
    notes = make([60], split="test") + make([61], split="train") + make(range(58, 70), takes="c")
    result = assign(notes, seed=seed)
    assert len({(note.midi, note.split) for note in result}) == 12
    assert 60 in pitches(result, "test") and 61 not in pitches(result, "test")


def test_the_last_pitch_is_left_for_train():
    assert pitches(assign(make([60], split="test") + make([61]), test=0.9), "train") == [61]


def test_folds_keep_a_pitch_together_and_cover_the_range():
    folds = pitch_folds(make(range(23)), 5, seed=0)
    assert folds[::2] == folds[1::2]
    for start in range(0, 20, 5):
        assert sorted(folds[::2][start : start + 5]) == [0, 1, 2, 3, 4]


def test_bad_options():
    with pytest.raises(InputError, match=r"test_fraction.*20"):
        assign([], test=20)
    with pytest.raises(InputError, match="at least 2 folds"):
        pitch_folds([], 1, 0)


def gestures(members):
    """Four notes of each class in each of its groups."""
    return [
        NoteClip(Path(f"{label}{group}{take}"), f"{label}{group}{take}", label, group=group)
        for label, groups in members.items()
        for group in groups
        for take in range(4)
    ]


def test_whole_groups_are_held_out_with_every_class_on_both_sides():
    chosen = set()
    for seed in range(8):
        notes, _ = split_by_group(gestures({"up": "abcdef", "down": "efgh"}), 0.25, seed)
        assert len({(note.group, note.split) for note in notes}) == 8
        sides = {(note.instrument, note.split) for note in notes}
        assert sides == set(product(("up", "down"), ("train", "test")))
        chosen.add(frozenset(note.group for note in notes if note.split == "test"))
    assert len(chosen) > 1


def test_a_class_of_one_group_is_left_to_the_usual_split_with_a_remark():
    notes, remarks = split_by_group(gestures({"up": "ab", "down": "a"}), 0.25, 0)
    assert {note.split for note in notes if note.instrument == "down"} == {None}
    assert {note.split for note in notes if note.instrument == "up"} == {"train", "test"}
    assert "split down within groups" in remarks[-1]
    assert split_by_group(notes, 0.25, 0) == (notes, [])  # given splits stay
