"""Rebuild the shipped recogniser: python -m scripts.make_recognizer CORPORA."""

import argparse
import csv
import sys
import tempfile
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch

from timbre_torch import InputError, audio, weights
from timbre_torch.cli.main import main as timbre_torch
from timbre_torch.data.batching import subsample
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import require
from timbre_torch.features.profile import RATE
from timbre_torch.files import write_atomically
from timbre_torch.models.storage import MODEL_FILE
from timbre_torch.pipelines.transcription.cuts import cut_recording
from timbre_torch.synthetic import recording
from timbre_torch.synthetic.performances.melodies import compose
from timbre_torch.synthetic.performances.singing import Singer, sing
from timbre_torch.synthetic.random_curves import log_uniform

OPTIONS = ["model.width=128", "model.epochs=60"]
# The collections have few sung notes, and none with words. Each range is that of a lowest note.
_VOICES = {"sung-low": (42, 54), "sung-middle": (52, 63), "sung-high": (60, 71)}
_SINGERS, _SUNG_SECONDS, _SUNG_NOTES = 100, 2, 3
_PHRASE_NOTES, _MIN_SECONDS = 8, 0.12


def main() -> None:
    """Train `model=recognizer` on a manifest of each collection."""
    parser = argparse.ArgumentParser("python -m scripts.make_recognizer", description=__doc__)
    holds = "holds philharmonia/, phrases/, iowa/ and libraries/"
    parser.add_argument("corpora", type=Path, help=holds)
    parser.add_argument("--output", type=Path, default=weights.FOLDER, help="a folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            run = train(options.corpora.resolve(), Path(scratch))
        except InputError as error:
            sys.exit(f"error: {error}")
        content = (run / MODEL_FILE).read_bytes()
        write_atomically(options.output / "recognizer.safetensors", content)


def train(
    corpora: Path, folder: Path, without: Collection[str] = (), options: Sequence[str] = ()
) -> Path:
    """A run in `folder`, `without` some collections or instruments, with further `options`."""
    recorded = recorded_collections(corpora)
    # These are never left out: they share the Philharmonia's players, or are no recordings.
    always = {"philharmonia": recorded.pop("philharmonia"), "phrases": _phrase_notes(corpora)}
    always |= {name: _sung_notes(folder / name, span) for name, span in _VOICES.items()}
    manifests = {}
    for name, notes in (always | recorded).items():
        kept = [note for note in notes if name not in without and note.instrument not in without]
        if kept:
            manifests[name] = _write_manifest(folder / f"{name}.csv", kept)
    arguments = [
        "model=recognizer",
        f"data.root={[str(path) for path in manifests.values()]}",
        f"model.left_out={[name for name in recorded if name in manifests]}",
        "model.unseen_roots=[]",
        f"output_dir={folder / 'run'}",
        *("data.test_fraction=0", "data.validation_fraction=0", "data.correct_octaves=false"),
    ]
    if code := timbre_torch(["train", *arguments, *OPTIONS, *options]):
        sys.exit(code)
    return folder / "run"


def recorded_collections(corpora: Path) -> dict[str, list[NoteClip]]:
    """The notes of each collection of single notes."""
    require((corpora / "libraries").is_dir(), f"there is no folder {corpora / 'libraries'}")
    libraries = sorted(path for path in (corpora / "libraries").iterdir() if path.is_dir())
    roots = [corpora / "philharmonia", corpora / "iowa", *libraries]
    found = {root.name: read_collection(root) for root in roots} | {"demo": read_collection(None)}
    # That piano is iowa's again, and would be heard by the network that leaves iowa out.
    found["iowa-more"] = [note for note in found["iowa-more"] if note.instrument != "piano"]
    return found


def _phrase_notes(corpora: Path) -> list[NoteClip]:
    notes = []
    for file in read_collection(corpora / "phrases"):
        cuts, _ = cut_recording(*audio.read(file.path), is_named=False)
        long = [note for note, fault in cuts if note.end - note.start > _MIN_SECONDS and not fault]
        notes += [
            NoteClip(file.path, "", file.instrument, round(midi), start=start, end=end)
            for start, end, midi, *_ in subsample(long, _PHRASE_NOTES)
        ]
    return notes


def _sung_notes(folder: Path, lowest_notes: tuple[int, int]) -> list[NoteClip]:
    """Notes of a synthetic voice on random syllables. Their recordings go into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    notes = []
    for number in range(_SINGERS):
        rng, path = np.random.default_rng([number, *lowest_notes]), folder / f"{number}.wav"
        lowest = rng.uniform(*lowest_notes)
        melody = compose(rng, _SUNG_SECONDS, (lowest, lowest + 12), log_uniform(rng, 0.2, 0.8))
        singer = Singer(
            jitter=log_uniform(rng, 0.05, 0.8),
            unsteadiness=rng.uniform(0.6, 2),
            softness_db=rng.uniform(-10, 12),
            brightness_db=rng.uniform(-1, 9),
            breath_db=rng.uniform(0, 6),
        )
        sung = sing(rng, melody, _SUNG_SECONDS, singer)
        sound = recording.in_random_room(rng, sung.waveform, hall_share=0.25)
        sound = recording.mix_at_level(
            sound, recording.background_noise(rng, len(sound)), rng.uniform(-50, -18)
        )
        audio.write(path, torch.from_numpy(0.9 * sound / abs(sound).max()).float(), RATE)
        long = [note for note in sung.notes if note.end - note.start > _MIN_SECONDS]
        notes += [
            NoteClip(path, "", "voice", round(midi), start=start, end=end)
            for start, end, midi, *_ in long[:_SUNG_NOTES]
        ]
    return notes


def _write_manifest(path: Path, notes: Iterable[NoteClip]) -> Path:
    """Only the Philharmonia keeps its test split, on which the weights are scored."""
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["path", "instrument", "midi", "start", "end", "split"])
        for note in notes:
            split = note.split if path.stem == "philharmonia" else "train"
            rows.writerow([note.path, note.instrument, note.midi, note.start, note.end, split])
    return path


if __name__ == "__main__":
    main()
