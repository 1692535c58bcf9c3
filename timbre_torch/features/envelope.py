"""A note's relative level, and its partition into attack and release."""

from typing import NamedTuple

import torch
from torch import Tensor

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    as_labels,
    expand_to_fit,
    shape_error,
    unwrap_numpy_scalars,
)
from timbre_torch.errors import require_choice
from timbre_torch.features import safe_math
from timbre_torch.features.batches import as_batched_record, require_time_last
from timbre_torch.features.harmonic import Harmonics, as_harmonics

__all__ = ["PartialEnvelopes", "partial_envelopes", "relative_level", "release_frames"]

EXCITATIONS = ("auto", "sustained", "impulsive")
_SUSTAIN_DB = -6.0


class PartialEnvelopes(NamedTuple):
    """The source-filter model's input, from `partial_envelopes`. 0 dB is the loudest frame.

    >>> from timbre_torch.features import harmonics
    >>> tones = torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000)[None]
    >>> notes = partial_envelopes(harmonics(tones, 16000, 220.0, num_partials=4))
    >>> notes.partials_db.shape, notes.f0_hz.round()
    (torch.Size([1, 50, 4]), tensor([220.]))
    """

    partials_db: Tensor
    """(batch, time, partials); NaN where a partial is missing."""
    level_db: Tensor
    """(batch, time): the level of all partials together."""
    release: Tensor
    """(batch, time): false in the attack and true in the release."""
    f0_hz: Tensor
    """(batch,): the mean pitch of the frames that have one, weighted by energy."""
    peak_db: Tensor
    """(batch,): the loudest frame, against a full-scale sinusoid."""
    lengths: Tensor
    """(batch,) frames."""


def as_envelopes(notes: PartialEnvelopes, num_partials: int, like: Tensor) -> PartialEnvelopes:
    """A checked batch with the type and device of `like`."""
    shapes = {"partials_db": f"time {num_partials}", "level_db": "time", "release": "time"}
    return as_batched_record(notes, shapes | {"f0_hz": "", "peak_db": "", "lengths": ""}, like)


def partial_envelopes(partials: Harmonics, *, excitation: str = "auto") -> PartialEnvelopes:
    """Put partials in dB against their note's loudest frame, and find the attack and release.

    Gradients reach `partials` from the levels and the pitch, with `audible` and the release held.

    Args:
        partials: From `harmonics`, with or without a batch.
        excitation: "auto", "sustained" or "impulsive", as for `release_frames`.

    Returns:
        `PartialEnvelopes`. A silent note's pitch is NaN, and its levels are -inf.

    >>> from timbre_torch.features import harmonics
    >>> tone = 0.1 * torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000)
    >>> partial_envelopes(harmonics(tone, 16000, 220.0)).peak_db.round()
    tensor(-20.)
    """
    partials = as_harmonics(partials)
    level_db = relative_level(partials.amplitude, partials.lengths)
    weight = 10 ** (level_db / 10)
    sounding = weight > 0
    peak = partials.amplitude.where(sounding[..., None], 0).norm(dim=-1).amax(-1)
    peak_db = 20 * safe_math.log10(peak)
    partials_db = 20 * safe_math.log10(partials.amplitude) - peak_db[..., None, None]
    partials_db = partials_db.where(partials.audible, torch.nan)
    release = _release_mask(level_db, excitation, _SUSTAIN_DB)
    voiced = sounding & ~partials.f0_hz.isnan()
    weight = weight.where(voiced, 0)
    f0_hz = safe_math.divide((partials.f0_hz.where(voiced, 0) * weight).sum(-1), weight.sum(-1))
    return PartialEnvelopes(partials_db, level_db, release, f0_hz, peak_db, partials.lengths)


def relative_level(amplitude: ArrayLike, lengths: ArrayLike | None = None) -> Tensor:
    """Measure the energy of each frame's partials against the note's loudest frame; with gradients.

    Args:
        amplitude: (..., time, partials), linear.
        lengths: (...) frames. The default is all of them.

    Returns:
        (..., time) in dB, up to 0; -inf in silence and in padding.

    >>> relative_level(torch.tensor([[0.1], [1.0]])).round()
    tensor([-20.,   0.])
    """
    amplitude = as_floats("amplitude", amplitude)
    if amplitude.ndim < 2 or amplitude.shape[-2] == 0:
        raise shape_error("amplitude", amplitude, "(..., time, partials) with a frame")
    if lengths is not None:
        lengths = as_labels("lengths", lengths, amplitude.device)
        to_fit = f"amplitude {tuple(amplitude.shape)}"
        lengths = expand_to_fit("lengths", lengths, amplitude.shape[:-2], to_fit)
        time = torch.arange(amplitude.shape[-2], device=amplitude.device)
        amplitude = amplitude.where((time < lengths[..., None])[..., None], 0)
    energy = amplitude.square().sum(-1)
    ratio = safe_math.divide(energy, energy.amax(-1, keepdim=True))
    return (10 * safe_math.log10(ratio)).where(energy > 0, -torch.inf)


@unwrap_numpy_scalars
def release_frames(
    level_db: ArrayLike, *, excitation: str = "auto", sustain_db: float = _SUSTAIN_DB
) -> Tensor:
    """Cut each note into its attack and its release.

    Args:
        level_db: (..., time), from `relative_level`.
        excitation: A "sustained" note is cut halfway between the first and last frames above
            `sustain_db`, and an "impulsive" (struck or plucked) one at its peak. "auto" decides
            for each note.
        sustain_db: The relative level from which a note counts as held.

    Returns:
        (..., time): false in the attack and true in the release.

    >>> release_frames(torch.tensor([-20.0, 0, -1, -2, -1, -20]), excitation="sustained")
    tensor([False, False, False,  True,  True,  True])
    """
    level_db = as_floats("level_db", level_db)
    require_time_last("level_db", level_db)
    return _release_mask(level_db, excitation, sustain_db)


def _release_mask(level_db: Tensor, excitation: str, sustain_db: float) -> Tensor:
    require_choice("excitation", excitation, EXCITATIONS)
    first, last = true_span(level_db >= sustain_db)
    middle, peak = (first + last) / 2, level_db.argmax(-1)
    if excitation == "auto":
        boundary = torch.where(is_impulsive(level_db), peak, middle)
    else:
        boundary = peak if excitation == "impulsive" else middle
    return torch.arange(level_db.shape[-1], device=level_db.device) > boundary[..., None]


def is_impulsive(level_db: Tensor) -> Tensor:
    """Whether each note (..., time) peaks at once and then decays with no plateau."""
    start, end = true_span(level_db >= -40)
    _, held = true_span(level_db >= -6)
    duration = end - start + 1
    return (level_db.argmax(-1) - start < 0.15 * duration) & (held - start < 0.4 * duration)


def true_span(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The first and last true index along the last dimension."""
    return mask.byte().argmax(-1), mask.shape[-1] - 1 - mask.flip(-1).byte().argmax(-1)
