"""Training the note finder through `segmental_log_partition`, on the tracker's own pitch."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from scripts.note_finder.material import Clip
from timbre_torch.features.pitch.salience import SalienceNetwork
from timbre_torch.features.pitch.spectra import FRAME_RATE, RATE
from timbre_torch.features.pitch.tracker import prepare_batch, track_blocks
from timbre_torch.inference import segmental_log_partition
from timbre_torch.models.note_finder import (
    BODY,
    MIN_NOTE_FRAMES,
    ONSET,
    REST,
    TEXTURES,
    NoteNetwork,
    input_features,
)
from timbre_torch.note_event import NoteEvent

_BATCH_SIZE = 8
_END_SLACK_FRAMES = 2
_FEATURE_DROPOUT = 0.2
_TEXTURE_WEIGHT = 0.03


class Example(NamedTuple):
    """A clip's features (time, features), and what is known of it."""

    features: Tensor
    allowed: Tensor
    """(time, states): the states that agree with the score. All do in chords and speech."""
    texture: Tensor
    """(time,): a number into `TEXTURES`; -1 in rests."""


def make_examples(clips: Iterable[Clip], salience: SalienceNetwork) -> list[Example]:
    """Track each clip's pitch, and turn its score into constraints."""
    examples = []
    for (waveform, midi, notes), kind in clips:
        (block,) = track_blocks(*prepare_batch(torch.from_numpy(waveform), RATE, None), salience)
        texture = TEXTURES.index(kind) if kind in TEXTURES else 0
        allowed = _allowed_states(notes, len(midi)) | bool(texture)
        textures = torch.where(torch.from_numpy(midi).isfinite(), texture, -1)
        examples.append(Example(input_features(block)[0].half(), allowed, textures))
    return examples


def _allowed_states(notes: list[NoteEvent], count: int) -> Tensor:
    """Onsets are fixed. A note's end, which is less plain, may be a little early or late."""
    allowed = torch.zeros(count, 4, dtype=torch.bool)
    allowed[:, REST] = True
    previous = -MIN_NOTE_FRAMES
    for note in notes:
        start, end = round(note.start * FRAME_RATE), round(note.end * FRAME_RATE)
        start = max(start, previous + MIN_NOTE_FRAMES)
        if start + MIN_NOTE_FRAMES <= count:
            end, previous = max(end, start + MIN_NOTE_FRAMES), start
            allowed[start : end - _END_SLACK_FRAMES, REST] = False
            allowed[start : end + _END_SLACK_FRAMES, BODY:] = True
            allowed[start] = torch.arange(4) == ONSET
    return allowed


def batch_loss(network: NoteNetwork, examples: list[Example]) -> Tensor:
    """A random batch's negative log probability, a frame, of the segmentations that are right."""
    chosen = [examples[number] for number in torch.randint(len(examples), (_BATCH_SIZE,)).tolist()]
    features, allowed, texture = (torch.stack(column) for column in zip(*chosen, strict=True))
    # Whole features are dropped, since any of them may behave otherwise in real recordings.
    features = F.dropout1d(features.float().mT, _FEATURE_DROPOUT).mT
    scores = network(features, torch.full((len(features),), features.shape[1]))
    correct = scores.log_emissions.masked_fill(~allowed, -torch.inf)
    both = torch.cat([scores.log_emissions, correct])
    log_partitions = segmental_log_partition(log_emissions=both, **network.lattice())
    log_all, log_correct = log_partitions.chunk(2)
    texture_loss = F.nll_loss(scores.log_texture.mT, texture, ignore_index=-1)
    return (log_all - log_correct).mean() / features.shape[1] + _TEXTURE_WEIGHT * texture_loss
