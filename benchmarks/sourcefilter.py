"""The figures of docs/evaluation/sourcefilter.md and docs/evaluation/features.md.

python -m benchmarks.sourcefilter
"""

import tempfile
from pathlib import Path

import torch

from benchmarks import known_instrument as known
from benchmarks.command import corpora, run
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import read_note
from timbre_torch.features import note_pitch
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.models import SourceFilterModel, fit_source_filter
from timbre_torch.models.storage import load_as


def training(folder: Path) -> None:
    """Time, memory, errors and convergence of whole runs."""
    philharmonia = f"data.root={corpora() / 'philharmonia'}"
    runs = {
        "demo": run("train", folder / "demo"),
        "philharmonia, cold": run("train", folder / "cold", philharmonia),
        "philharmonia, cached": run("train", folder / "cached", philharmonia),
        "philharmonia, offline": run(
            "train", folder / "offline", philharmonia, "model.mode=offline"
        ),
        "philharmonia, random start": run(
            "train", folder / "random", philharmonia, "model.start=random"
        ),
        "philharmonia, sgd": run("train", folder / "sgd", philharmonia, "model.optimizer=sgd"),
        "philharmonia, sgd for longer": run(
            "train", folder / "long", philharmonia, "model.optimizer=sgd", "trainer.max_epochs=300"
        ),
        "philharmonia, sgd offline": run(
            "train", folder / "both", philharmonia, "model.optimizer=sgd", "model.mode=offline"
        ),
        "philharmonia, paper": run(
            "train", folder / "paper", philharmonia, "experiment=paper_sourcefilter"
        ),
        "iowa": run("train", folder / "iowa", f"data.root={corpora() / 'iowa'}"),
    }
    for name, result in runs.items():
        epochs, excess = (
            result.metrics.get("train/epochs_to_1_percent"),
            result.metrics["train/worst_excess"],
        )
        print(f"{name}: {result.cost()}; within 1% after {epochs} epochs, ends {excess:.3%} above")
    for name in ("philharmonia, cold", "philharmonia, paper", "iowa"):
        metrics = runs[name].metrics
        for prefix in (
            ("test/piano/",)
            if name == "iowa"
            else ("test/clarinet/", "test/trumpet/", "test/violin/", "test/")
        ):
            error, baseline = metrics[prefix + "rms_db"], metrics[prefix + "baseline_rms_db"]
            by_frame = metrics[prefix + "frame_rms_db"] / metrics[prefix + "frame_baseline_rms_db"]
            print(
                f"{name} {prefix}: {error:.2f} / {baseline:.2f} = {error / baseline:.2f}; "
                f"by frame {by_frame:.2f}"
            )
    print(
        {
            key: round(value, 2)
            for key, value in runs["philharmonia, paper"].metrics.items()
            if "grid/" in key
        }
    )
    peak = torch.zeros(1, 1)
    source = load_as(folder / "cold", SourceFilterModel, "").source("clarinet", peak, peak > 0)
    print("clarinet source, partials 1-7:", [round(level) for level in source[0, 0, :7].tolist()])


def recovery() -> None:
    """A known source and filter, from noisy levels and from sound."""
    model = SourceFilterModel(["known"], num_partials=known.NUM_PARTIALS, dynamics=False)
    for name, notes in (
        ("levels", known.envelopes(2.0)),
        ("sound", model.analyse(known.waveforms(44100), 44100)),
    ):
        fit_source_filter(model, 0, notes)
        source, gain = known.recovery_errors(model)
        print(f"recovery from {name}: source {source:.2f} dB, filter {gain:.2f} dB")


def pitch() -> None:
    """How often `note_pitch`, with no hint, is within a semitone of the name."""
    for name in ("philharmonia", "iowa"):
        notes = [
            note for note in read_collection(corpora() / name) if note.instrument != "trombone"
        ]
        ratios = torch.stack(
            [note_pitch(*read_note(note)) / midi_to_hz(note.midi or 0) for note in notes]
        )
        right = ratios.log2().abs() <= 1 / 12
        test = torch.tensor([note.split == "test" for note in notes])
        print(
            f"pitch, {name}: {right.sum()} of {len(notes)}; "
            f"test split {right[test].sum()} of {test.sum()}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        training(Path(scratch))
    recovery()
    pitch()
