"""Training the pitch tracker's network, frame by frame."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from scripts.note_finder.material import Clip
from timbre_torch.features.pitch import spectra
from timbre_torch.features.pitch.salience import SalienceNetwork
from timbre_torch.features.pitch.spectra import NUM_PITCHES, STRIDE

_BATCH_SIZE, _CROP_FRAMES = 14, 44
_TARGET_SEMITONES = 0.2


class Example(NamedTuple):
    """A clip at the network's frames."""

    short: Tensor
    long: Tensor
    midi: Tensor


def make_examples(clips: Iterable[Clip]) -> list[Example]:
    """The clips that have one pitch at a time."""
    examples = []
    for (waveform, midi, _), kind in clips:
        if kind != "chords":
            batch = torch.from_numpy(waveform - waveform.mean())[None]
            # A real recording may be louder elsewhere.
            headroom = 10 ** (1.5 * torch.rand(()) ** 3)
            reference = headroom * spectra.reference_power(spectra.frame_power(batch))
            short, long = spectra.log_spectra(batch, 0, reference)
            truth = torch.from_numpy(midi[::STRIDE]).float()
            examples.append(Example(short[0, ::STRIDE].half(), long[0].half(), truth))
    return examples


def batch_loss(network: SalienceNetwork, examples: list[Example]) -> Tensor:
    """The cross-entropy of pitch and voicing in a random batch of crops."""
    crops = []
    for number in torch.randint(len(examples), (_BATCH_SIZE,)).tolist():
        last = len(examples[number].midi) - _CROP_FRAMES
        start = int(torch.randint(-10, last + 10, ()).clamp(0, last))
        crops.append([values[start : start + _CROP_FRAMES] for values in examples[number]])
    short, long, midi = (torch.stack(column).float() for column in zip(*crops, strict=True))
    salience, voiced = network(short, long), midi.isfinite()
    distance = spectra.pitch_bin_to_midi(torch.arange(NUM_PITCHES)) - midi.nan_to_num()[..., None]
    target = (-0.5 * (distance / _TARGET_SEMITONES) ** 2).clamp_min(-30).softmax(-1)
    pitch_loss = -((target * salience.log_pitch).sum(-1) * voiced).mean()
    return pitch_loss + F.binary_cross_entropy_with_logits(salience.voicing, voiced.float())
