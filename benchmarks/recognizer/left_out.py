"""The shipped recipe, trained again without some collections and instruments."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch

import timbre_torch
from benchmarks.command import corpora
from benchmarks.recognizer.scoring import Answer, answers, balanced, doubt, heard, summary
from scripts import make_recognizer
from scripts.note_finder.material import STRUCK, load_instruments
from timbre_torch.compat.recognizer import InstrumentRecognizer
from timbre_torch.compat.recognizer_training import ShiftedProfiles, expert_scores, fit_experts
from timbre_torch.data.analysis import Notes, analyse_notes
from timbre_torch.data.batching import subsample
from timbre_torch.data.cache import FeatureCache
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.features.profile import RATE
from timbre_torch.synthetic import recording
from timbre_torch.synthetic.performances.melodies import compose
from timbre_torch.synthetic.performances.sampler import play
from timbre_torch.tasks.classification import balanced_accuracy, labels_of
from timbre_torch.tasks.recognizer.profiles import Profiles

# Three trainings leave out every collection once. That is harder than one collection at a time.
# With its collections each loses some instruments, which it should then call unknown.
GROUPS = [
    ["iowa", "iowa-more", "freesound-tarane468"],
    ["karoryfer", "freesound-atonia", "salamander", "ixox", "banjo"],
    ["berklee", "freepats", "versilian"],
]
_EPOCHS = 24  # fewer than the shipped weights have
_SECONDS, _BEATS = 10, (0.15, 0.5)
_EXPERTS = {"harmonic": 0.3, "source_filter": 0.2, "cepstral": 0.5}


def _models(folder: Path) -> Iterator[tuple[list[str], Any]]:
    for number, group in enumerate(GROUPS):
        own = folder / f"without-{number}"
        if not (own / "run" / "metrics.json").exists():
            own.mkdir(parents=True, exist_ok=True)
            make_recognizer.train(corpora(), own, group, [f"model.epochs={_EPOCHS}"])
        yield group, timbre_torch.load(own / "run")


def collections(folder: Path) -> None:
    """Notes of the collections that were left out, and melodies played on them in halls."""
    recorded = make_recognizer.recorded_collections(corpora())
    recorded["banjo"] = [note for note in recorded["philharmonia"] if note.instrument == "banjo"]
    means: list[float] = []
    kinds: dict[tuple[str, bool], list[Answer]] = defaultdict(list)
    for group, model in _models(folder):
        for name in group:
            said = answers(model, recorded[name])
            for kind, own in (("notes", said), ("melodies", _melodies(model, recorded[name]))):
                for answer in own:
                    kinds[kind, answer.instrument in model.instruments].append(answer)
            if known := [answer for answer in said if answer.instrument in model.instruments]:
                means.append(balanced(known))
                print(name, summary(known), flush=True)
    print(f"the mean over {len(means)} collections: {fmean(means):.3f}")
    for kind in ("notes", "melodies"):
        print(f"{kind} of taught instruments,", summary(kinds[kind, True]))
        print(f"{kind} of taught instruments,", doubt(kinds[kind, True]))
        print(f"{kind} of untaught instruments,", doubt(untaught := kinds[kind, False]))
        for name in sorted({answer.instrument for answer in untaught}):
            print(f"  {name},", doubt([answer for answer in untaught if answer.instrument == name]))


def _melodies(model: Any, notes: list[NoteClip]) -> Iterator[Answer]:
    """A quick and a slow one on each instrument, in 1.8 s of reverberation as loud as the sound."""
    for instrument in load_instruments(notes):
        for number, beat in enumerate(_BEATS):
            rng = np.random.default_rng(number)
            tune = compose(rng, _SECONDS, instrument.compass(), beat)
            played = play(rng, tune, instrument.samples, _SECONDS, struck=instrument.name in STRUCK)
            sound = torch.from_numpy(recording.reverberate(rng, played.waveform, 1.8, 0)).float()
            yield heard(model, instrument.name, (sound, RATE))


@torch.no_grad()
def experts(folder: Path) -> None:
    """The networks alone and with each other expert, by the likeliest instrument."""
    recorded = make_recognizer.recorded_collections(corpora())
    choices = {"none": {}, **{name: {name: w} for name, w in _EXPERTS.items()}, "all": _EXPERTS}
    figures = defaultdict(list)
    for group, networks in _models(folder):
        model = InstrumentRecognizer(**networks.settings, version=2, harmonic_weight=1.0)
        model.network = networks.network
        rest = [notes for name, notes in recorded.items() if name not in group]
        fit_experts(
            model, _analyse(_even_sample(rest, model.instruments), ShiftedProfiles(1)), 1, 0
        )
        model.familiar_from.fill_(-1e6)  # opens the cepstral expert's gate
        for name in group:
            known = [
                note for note in recorded.get(name, []) if note.instrument in model.instruments
            ]
            if not known:
                continue
            notes = _analyse(known, Profiles(0))
            opinions, labels = expert_scores(model, notes), labels_of(notes, model.instruments)
            for choice, weights in choices.items():
                model.weights = [1, *(weights.get(expert, 0) for expert in _EXPERTS)]
                predicted = model.join(opinions).log_probabilities.argmax(1)
                figures[choice].append(balanced_accuracy(predicted, labels))
    for choice, own in figures.items():
        print(f"with {choice}: {fmean(own):.3f}", [round(each, 2) for each in own])


def _even_sample(collections: list[list[NoteClip]], instruments: list[str]) -> list[NoteClip]:
    """Up to 40 training notes of each instrument in each collection."""
    return [
        note
        for notes in collections
        for name in instruments
        for note in subsample([n for n in notes if n.instrument == name and n.split != "test"], 40)
    ]


def _analyse(notes: list[NoteClip], extractor: Profiles) -> Notes:
    return analyse_notes(notes, extractor, FeatureCache(), torch.device("cpu"))[0]
