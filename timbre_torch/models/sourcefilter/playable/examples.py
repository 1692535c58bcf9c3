"""Training notes as the playable parts take them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.features import Harmonics, PartialEnvelopes
from timbre_torch.features.full_band import FullBand, full_band
from timbre_torch.features.variation import variation

__all__: list[str] = []


class Example(NamedTuple):
    """One note, or a batch of them."""

    sound: FullBand
    variation: Tensor
    f0_hz: Tensor
    peak_db: Tensor
    dynamic: Tensor
    """NaN if it is not known."""


def measured(
    waveform: Tensor, sample_rate: int, partials: Harmonics, notes: PartialEnvelopes, row: int
) -> tuple[FullBand, Tensor]:
    """The sound and variation of `waveform` (samples,), which is that `row` of the batches."""
    frames = int(partials.lengths[row])
    own = Harmonics(*(x[row, :frames] if x.ndim > 1 else x[row] for x in partials))
    return full_band(waveform, sample_rate, own, float(notes.f0_hz[row])), variation(own)


def collated(examples: Sequence[Example], like: Tensor) -> Example:
    """A batch with the device and type of `like`. Levels are padded with -inf."""

    def padded(values: Sequence[Tensor], name: str = "") -> Tensor:
        filler = -torch.inf if name.endswith("_db") else 0
        if values[0].ndim == 2:
            width = max(each.shape[1] for each in values)
            values = [F.pad(each, (0, width - each.shape[1]), value=filler) for each in values]
        batch = pad_sequence([*values], True, filler) if values[0].ndim else torch.stack([*values])
        return batch.to(like if batch.is_floating_point() else like.device)

    sounds, *others = zip(*examples, strict=True)
    sound = FullBand(*map(padded, zip(*sounds, strict=True), FullBand._fields))
    return Example(sound, *map(padded, others))
