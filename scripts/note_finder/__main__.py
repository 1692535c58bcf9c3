"""Rebuild the shipped pitch tracker and note finder: python -m scripts.note_finder CORPORA."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from scripts.note_finder import notes, pitch
from scripts.note_finder.material import Clip, Instrument, random_clip, training_instruments
from scripts.note_finder.training import train
from timbre_torch import weights
from timbre_torch.features.pitch.salience import SalienceNetwork
from timbre_torch.models.note_finder import NoteNetwork
from timbre_torch.models.storage import write_tensors
from timbre_torch.progress import print_status, progress_bar

_PITCH_CLIPS, _PITCH_STEPS = 4500, 5300
_NOTE_CLIPS, _NOTE_STEPS = 6000, 5000


def main() -> None:
    """Train the pitch network, and then the note network on other clips as it tracks them."""
    parser = argparse.ArgumentParser("python -m scripts.note_finder", description=__doc__)
    parser.add_argument("corpora", type=Path, help="holds philharmonia/, iowa/ and libraries/")
    parser.add_argument("--output", type=Path, default=weights.FOLDER, help="a folder")
    parser.add_argument("--scale", type=float, default=1, help="on the clips and the steps")
    options = parser.parse_args()
    pitch_clips, pitch_steps, note_clips, note_steps = (
        max(1, round(options.scale * count))
        for count in (_PITCH_CLIPS, _PITCH_STEPS, _NOTE_CLIPS, _NOTE_STEPS)
    )
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    instruments = training_instruments(options.corpora)

    salience = SalienceNetwork()
    pitch_examples = pitch.make_examples(_clips(instruments, 0, pitch_clips))
    _fit(salience, lambda: pitch.batch_loss(salience, pitch_examples), pitch_steps)
    salience.requires_grad_(False)
    pitch_examples.clear()
    note_examples = notes.make_examples(_clips(instruments, pitch_clips, note_clips), salience)
    finder = NoteNetwork()
    _fit(finder, lambda: notes.batch_loss(finder, note_examples), note_steps)
    for name, network in (("pitch", salience), ("notes", finder)):
        write_tensors(options.output / f"{name}.safetensors", network.state_dict(), {}, version=1)


def _clips(instruments: Sequence[Instrument], first_seed: int, count: int) -> Iterator[Clip]:
    with progress_bar("generating", count, "clip") as bar:
        for seed in range(first_seed, first_seed + count):
            yield random_clip(seed, instruments)
            bar.update()


def _fit(network: nn.Module, loss_of_batch: Callable[[], Tensor], steps: int) -> None:
    for loss in train(network, loss_of_batch, steps):
        print_status(f"{type(network).__name__}: loss {loss:.4f}")


if __name__ == "__main__":
    main()
