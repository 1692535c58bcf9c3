"""Memory with 25,000 notes: python -m benchmarks.streaming."""

import tempfile
from pathlib import Path

import soundfile
import torch

from benchmarks.command import run
from timbre_torch import audio
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.formats.note_names import pitch_name

_NOTES, _RATE = 25_000, 16000


def write_notes(root: Path) -> None:
    """The first second of the demo notes, again and again with other noise."""
    notes = [(n, audio.read(n.path, _RATE)[0][:_RATE]) for n in read_collection(None)]
    generator = torch.Generator().manual_seed(0)
    for number in range(_NOTES):
        note, sound = notes[number % len(notes)]
        path = root / note.instrument / f"take{number}_{pitch_name(note.midi or 0)}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, sound + 1e-4 * torch.randn(len(sound), generator=generator), _RATE)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_notes(root := Path(scratch, "notes"))
        for name, options in (
            ("sourcefilter", ["trainer.max_epochs=2", "model.playable=false"]),
            ("hmm", ["trainer.max_epochs=1"]),
        ):
            cost = run(
                "train", Path(scratch, name), f"model={name}", *options, f"data.root={root}"
            ).gigabytes
            cached = sum(path.stat().st_size for path in Path(scratch, "cache").rglob("*.*"))
            print(f"{name}: {cost:.2f} GB; the cache now holds {cached / 1e9:.1f} GB", flush=True)
