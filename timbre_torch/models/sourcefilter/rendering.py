"""Sound from a source-filter model."""

import torch
from torch import Tensor

from timbre_torch.models.sourcefilter.model import HOP_SECONDS, Instrument, SourceFilterModel
from timbre_torch.models.synthesis.harmonic import HarmonicSynthesizer

__all__: list[str] = []

_EDGE_DB = -30.0  # the level from and to which the contour's times were measured


def typical_level(
    model: SourceFilterModel, instrument: str, seconds: float
) -> tuple[Tensor, Tensor]:
    """The level in dB and the release mask, (1, time) each, of a typical note of this length."""
    attack, decay, release = model.contour[model._index(instrument, 1)[0]].tolist()
    attack = min(max(attack, HOP_SECONDS), seconds / 4)
    # Twice the measured release takes the note down 60 dB.
    release = min(2 * max(release, 2 * HOP_SECONDS), seconds / 3)
    time = torch.arange(max(3, round(seconds / HOP_SECONDS))).to(model.contour) * HOP_SECONDS
    rise = _EDGE_DB * (1 - time / attack).clamp_min(0).square()
    fall = 2 * _EDGE_DB * (1 - (seconds - time) / release).clamp_min(0)
    level_db = rise - decay * (time - attack).clamp_min(0) + fall
    return level_db[None], (time > (attack if decay > 0 else seconds / 2))[None]


def render(
    model: SourceFilterModel,
    instrument: Instrument,
    f0_hz: Tensor,
    level_db: Tensor,
    release: Tensor,
    dynamic: Tensor | None,
    sample_rate: int,
) -> Tensor:
    """Notes (batch, samples) whose energy follows `level_db`. Arguments as for the model."""
    level_db = level_db.clamp_min(-200)
    spectrum_db = model(instrument, f0_hz, level_db, release, dynamic) - level_db[..., None]
    modelled = model._partials_hz(f0_hz) <= f0_hz[:, None].clamp_min(model.max_hz)
    power = 10 ** (spectrum_db / 10) * modelled[:, None]
    amplitude = (power / power.sum(2, keepdim=True)).sqrt() * 10 ** (level_db[..., None] / 20)
    synthesizer = HarmonicSynthesizer(sample_rate=sample_rate, hop_seconds=HOP_SECONDS)
    return synthesizer(f0_hz[:, None].expand_as(level_db), amplitude)
