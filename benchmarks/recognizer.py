"""The figures of docs/recognizer.md: python -m benchmarks.recognizer [FOLDER TO KEEP]."""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import soundfile
import torch
import torch.nn.functional as F
from torch import Tensor

import timbre_torch
from benchmarks import descriptors
from benchmarks.command import corpora, run
from timbre_torch import audio
from timbre_torch.data.analysis import Notes, extract
from timbre_torch.data.collection import read_collection
from timbre_torch.data.corpus import Source, load_corpus
from timbre_torch.data.note import Note
from timbre_torch.tasks.classification import balanced_accuracy, labels_of
from timbre_torch.tasks.recognizer.experts import opinions_of
from timbre_torch.tasks.recognizer.notes import Profiles

_CPU = torch.device("cpu")
_SHOWN = ("balanced_accuracy", "calibration_error", "rejected", "notes")
# Each gives a waveform, its rate and the sample format of its file.
_CHANGES: dict[str, Callable[[Tensor, int], tuple[Tensor, int, str]]] = {
    "20 dB quieter": lambda x, rate: (x / 10, rate, "PCM_24"),
    "20 dB quieter, in 16 bits": lambda x, rate: (x / 10, rate, "PCM_16"),
    "at 16 kHz": lambda x, rate: (audio.resample(x, rate, 16000), 16000, "PCM_16"),
    "at 48 kHz": lambda x, rate: (audio.resample(x, rate, 48000), 48000, "PCM_16"),
    "after 0.5 s of silence": lambda x, rate: (F.pad(x, (rate // 2, 0)), rate, "PCM_16"),
}


def accuracy(folder: Path) -> None:
    """Train on Philharmonia, and score its test split and Iowa's."""
    if not (folder / "run" / "metrics.json").exists():
        result = run(
            "train", folder / "run", "model=recognizer", f"data.root={corpora() / 'philharmonia'}"
        )
        print(
            "philharmonia",
            result.cost(),
            {k: round(result.metrics[f"test/{k}"], 3) for k in _SHOWN},
        )
    iowa = (
        f"data.root={corpora() / 'iowa'}",
        "data.instruments=[clarinet,flute,oboe,trumpet,violin]",
    )
    for split in ("test", "all"):
        options = f"run={folder / 'run'}", f"data.split={split}", "overwrite=true"
        metrics = run("evaluate", folder / "iowa", *iowa, *options).metrics
        print("iowa", split, {key: round(metrics[f"test/{key}"], 3) for key in _SHOWN})


def ablation(model: Any, folder: Path) -> None:
    """Balanced accuracy with each expert alone, without it, and with those that were left out."""

    def notes(name: str | None, split: str) -> Notes:
        source = Source(name and str(corpora() / name), None, 0.25, 0.15, str(folder / "cache"), 0)
        return load_corpus(source, Profiles(0), _CPU, split=split, known=model.instruments).notes

    sets = [notes("philharmonia", "test"), notes("iowa", "train"), notes(None, "all")]
    opinions, weights = [opinions_of(model, each) for each in sets], model.weights

    def report(name: str, extras: list[Tensor] | None = None) -> None:
        figures = []
        for index, (own, said) in enumerate(zip(sets, opinions, strict=True)):
            labels, scores = labels_of(own, model.instruments), model.join(said).log_probabilities
            scores = (scores + extras[index] if extras else scores)[:, labels.unique()]
            figures.append(f"{balanced_accuracy(labels.unique()[scores.argmax(1)], labels):.3f}")
        print(f"{name:32}", *figures)

    print(f"{'':32} philharmonia test, iowa train, demo")
    report("all four")
    training = notes("philharmonia", "train")
    for name, describe in {"ISM": descriptors.ism, "segmental": descriptors.segmental}.items():
        scores = descriptors.expert(describe, training, sets, model.instruments)
        report(f"{name} alone", [1e4 * each for each in scores])
        report(f"with {name}", [0.2 * each for each in scores])
    for index, name in enumerate(opinions[0]._fields):
        model.weights = [w * (k == index) for k, w in enumerate(weights)]
        report(f"{name} alone")
        model.weights = [w * (k != index) for k, w in enumerate(weights)]
        report(f"without {name}")
    model.weights = weights


def labels(model: Any, notes: list[Note]) -> list[int]:
    """What `classify` says of each file; -1 is none."""

    def judge(waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor) -> Any:
        scores, none = model.recognise(waveform, sample_rate, lengths)
        return [{"label": label} for label in scores.argmax(1).where(none <= 0.5, -1)]

    found: dict[Note, Any] = dict(extract(notes, judge, _CPU, finds_onsets=True))
    return [int(found[note]["label"]) for note in notes]


def steadiness(model: Any, folder: Path) -> None:
    """The speed of classifying files, and the share of labels that a change leaves alone."""
    labels(model, read_collection(None)[:64])  # which loads the kernels
    notes: list[Note] = []
    plain: list[int] = []
    for name in ("philharmonia", "iowa"):
        own = [
            n
            for n in read_collection(corpora() / name)
            if n.split == "test" and n.instrument != "piano"
        ]
        start = time.perf_counter()
        found = labels(model, own)
        print(f"{name}: {len(own) / (time.perf_counter() - start):.0f} notes a second")
        notes, plain = notes + own[::3], plain + found[::3]
    copies = [Note(folder / f"{number}.wav", "", "") for number in range(len(notes))]
    for name, change in _CHANGES.items():
        for note, copy in zip(notes, copies, strict=True):
            waveform, rate, subtype = change(*audio.read(note.path))
            soundfile.write(copy.path, waveform.numpy(), rate, subtype)
        same = sum(a == b for a, b in zip(plain, labels(model, copies), strict=True))
        print(f"{name}: {same} of {len(notes)} labels stay")


@torch.no_grad()
def strangers(model: Any) -> None:
    """How many cuts of real speech and drumming, and of noise, are taken for no instrument."""
    noise = torch.randn(5 * 44100, generator=torch.Generator().manual_seed(0))
    sounds = {
        name: audio.read(corpora() / "sounds" / f"{name}.wav")[0]
        for name in ("speech-female", "bendir")
    }
    for name, sound in (sounds | {"noise": noise}).items():
        cuts = sound.unfold(0, 66150, 11025)
        none = model.recognise(cuts, 44100).none_probability > 0.5
        print(f"{name}: {int(none.sum())} of {len(cuts)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        kept = Path(sys.argv[1] if sys.argv[1:] else scratch)
        accuracy(kept)
        recognizer = timbre_torch.load(kept / "run")
        strangers(recognizer)
        steadiness(recognizer, Path(scratch))
        ablation(recognizer, kept)
