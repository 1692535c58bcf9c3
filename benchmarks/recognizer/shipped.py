"""The shipped recogniser, on recordings that it was not trained on."""

import tempfile
import time
from collections import Counter
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch

from benchmarks.command import corpora, measure
from benchmarks.recognizer import changes
from benchmarks.recognizer.scoring import answers, balanced, heard, summary
from scripts.make_recognizer import recorded_collections
from timbre_torch import audio
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.features import note_profile
from timbre_torch.features.profile import RATE

_TURN_SECONDS = 8
_SOLE_SOURCES = {"tuba": "karoryfer", "accordion": "freepats", "xylophone": "versilian"}


def notes(model: Any) -> None:
    """Philharmonia's test split, and whether a collection's own marks give an instrument away."""
    collections = recorded_collections(corpora())
    test = [note for note in collections["philharmonia"] if note.split == "test"]
    print("philharmonia test,", summary(said := answers(model, test)))
    only_here = ("banjo", "french-horn")
    for change in (
        None,
        changes.through_aac,
        changes.by_telephone,
        changes.cut_short,
        changes.in_hall,
    ):
        own = answers(model, test[::3], change) if change else said[::3]
        alone = balanced([answer for answer in own if answer.instrument in only_here])
        name = change.__name__ if change else "as they are"
        print(f"a third of them, {name}: {balanced(own):.2f}; banjo and horn {alone:.2f}")

    # One network has heard these collections only as this instrument.
    for instrument, collection in _SOLE_SOURCES.items():
        rest = [note for note in collections[collection] if note.instrument != instrument]
        taken = torch.stack([_members_say(model, note) for note in rest])
        worst = (taken == model.instruments.index(instrument)).sum(0).max()
        print(f"the rest of {collection} taken for {instrument}: {worst} of {len(rest)}")


@torch.no_grad()
def _members_say(model: Any, note: NoteClip) -> torch.Tensor:
    profile = note_profile(*audio.read(note.path))
    return model._member_logits(profile)[:, 0, : len(model.instruments)].argmax(1)


def solos(half: str) -> list[NoteClip]:
    """Bach10's stems and SSVD's songs: those that settings were chosen on, or the "test" ones."""
    root, is_test = corpora() / "performances", half == "test"
    stems = sorted(root.glob(f"bach10/*/piece0[{'345' if is_test else '12'}].flac"))
    songs = sorted(root.glob("ssvd/**/*.flac"))[is_test::2]
    return [NoteClip(p, p.name, p.parent.name if p in stems else "voice") for p in stems + songs]


def performances(model: Any, halves: tuple[str, ...] = ("design", "test")) -> None:
    """Whole recordings."""
    for half in halves:
        for change in (None, changes.through_aac, changes.in_hall):
            said = answers(model, solos(half), *[change] if change else [])
            wrong = [f"{x.instrument} as {x.found.label}" for x in said if not x.is_right()]
            print(half, change.__name__ if change else "as they are", summary(said), wrong)


def timeline(model: Any, half: str = "test") -> None:
    """Each instrument for 8 s and then each other, with no rest between them."""
    files = {note.instrument: note for note in solos(half)}
    turns = {
        name: audio.read(note.path, RATE)[0][RATE : (1 + _TURN_SECONDS) * RATE]
        for name, note in files.items()
    }
    shares, offsets = [], []
    for pair in permutations(turns, 2):
        sound = torch.cat([turns[name] / turns[name].std() for name in pair])
        passages = heard(model, "", (sound, RATE)).found.timeline
        right = sum(
            max(0, min(end, (turn + 1) * _TURN_SECONDS) - max(start, turn * _TURN_SECONDS))
            for start, end, label, _ in passages
            for turn, name in enumerate(pair)
            if label == name
        )
        shares.append(right / sum(each.end - each.start for each in passages))
        if tuple(each.label for each in passages) == pair:
            offsets.append(abs(passages[1].start - _TURN_SECONDS))
    print(
        f"{fmean(shares):.3f} of the time is right, and {len(offsets)} of {len(shares)} timelines"
    )
    print(f"their changes are a median of {median(offsets):.2f} s off")
    whole = answers(model, solos(half))
    split = sum(len({each.label for each in x.found.timeline}) > 1 for x in whole)
    print(f"{split} of {len(whole)} solos are given more than one instrument")


def others(model: Any) -> None:
    """Another library, other singers, and sounds that are no instrument."""
    library = read_collection(corpora() / "as-shipped" / "ethan-winer")
    library = [replace(note, instrument=note.instrument.removesuffix("_solo")) for note in library]
    print("ethan-winer,", summary(answers(model, library)))
    songs = [NoteClip(path, "", "voice") for path in sorted(corpora().glob("f0/**/*.flac"))]
    print("MIR-1K,", summary(answers(model, songs)))
    noise = torch.randn(5 * RATE, generator=torch.Generator().manual_seed(0))
    sounds = {
        name: audio.read(corpora() / "sounds" / f"{name}.wav", RATE)[0]
        for name in ("speech-female", "bendir")
    }
    for name, sound in (sounds | {"noise": noise}).items():
        cuts = sound.unfold(0, 3 * RATE // 2, RATE // 4)
        labels = Counter(heard(model, "", (cut, RATE)).found.label for cut in cuts)
        print(f"{name}: {heard(model, '', (sound, RATE)).found.label}; its cuts {dict(labels)}")


def speed(model: Any) -> None:
    """A minute of a violin and one of singing, each from an M4A file; and a library's files."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("violin", "voice"):
            own = [audio.read(x.path, RATE)[0] for x in solos("test") if x.instrument == name]
            path = changes.write_aac(Path(folder, f"{name}.m4a"), torch.cat(own)[: 60 * RATE], RATE)
            seconds = []
            for _ in range(6):
                start = time.perf_counter()
                found = heard(model, name, audio.read(path)).found
                seconds.append(time.perf_counter() - start)
            print(f"{name}, {found.num_notes} notes: {median(seconds[1:]):.2f} s;", end=" ")
            print("the whole command", measure("identify", path).cost())
    folder = str(corpora() / "iowa")
    for flags in ([], ["--one-note"]):
        print("iowa's 330 files", *flags, measure("identify", folder, *flags).cost())
