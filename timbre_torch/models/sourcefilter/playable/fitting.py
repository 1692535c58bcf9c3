"""Learning the playable parts from notes, once the paper's source and filter are fitted."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from timbre_torch.features import bands
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.features.variation import Variation
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.models.sourcefilter.playable import spectrum
from timbre_torch.models.sourcefilter.playable.examples import Example, collated
from timbre_torch.models.sourcefilter.playable.paper_levels import PaperLevels
from timbre_torch.models.sourcefilter.playable.parts import (
    NUM_TAKES,
    PITCH_KNOTS,
    USUAL_DB_BY_DYNAMIC,
    Playable,
    dynamic_place,
)
from timbre_torch.models.sourcefilter.playable.phases import note_phases
from timbre_torch.models.sourcefilter.playable.splines import Axis, Observed

__all__: list[str] = []

_NOTES_AT_ONCE = 64
_FULL_WEIGHT_FRAMES = 10
# The least slope keeps velocity alive where recordings were normalised.
_LEAST_DB_BY_DYNAMIC, _MOST_DB_BY_DYNAMIC = 20.0, 45.0
_MOST_DB_BY_PITCH = 4.0  # from the median; more is mostly a change of recording gain
_LEAST_STRUCK_VIBRATO_CENTS = 6.0
_STIFF_SHARE = {True: 0.15, False: 0.5}  # of the notes, by whether the instrument is struck


@torch.no_grad()
def fit_playable(model: SourceFilterModel, examples: Iterable[Sequence[Example]]) -> None:
    """Give `model` its playable parts, from the `examples` of each of its instruments."""
    parts = Playable(len(model.instruments)).to(model.source_db)
    for instrument, own in enumerate(examples):
        notes = _collated(model, instrument, own)
        parts.pitch_range_hz[instrument] = torch.stack([notes.f0_hz.min(), notes.f0_hz.max()])
        parts.top_hz[instrument] = notes.sound.top_hz.max()
        index = torch.full_like(notes.sound.onset, instrument)
        pitch = parts.pitch_place(index, notes.f0_hz[:, None])[:, 0]
        dynamic = dynamic_place(notes.dynamic[:, None], model.dynamic_range[index])[:, 0]
        parts.contour.fit(instrument, notes.sound.level_db, pitch, dynamic, model.excitation)
        named = torch.stack([example.dynamic for example in own]).to(pitch)
        louder = named - model.dynamic_range[instrument, 1]
        _fit_peak(parts, instrument, notes.peak_db, pitch, louder)
        _fit_stiffness(parts, instrument, notes.sound.inharmonicity, pitch)
        _choose_takes(parts, instrument, notes.variation)
        partials, noise = zip(*_observed(model, parts, instrument, own), strict=True)
        parts.spectrum.partials.fit(instrument, partials)
        parts.spectrum.noise.fit(instrument, noise)
    model.playable = parts


def _collated(model: SourceFilterModel, instrument: int, examples: Sequence[Example]) -> Example:
    """A batch like the model, in which a note's level stands in for a missing dynamic."""
    notes = collated(examples, model.source_db)
    index = torch.full_like(notes.sound.onset, instrument)
    return notes._replace(dynamic=model._fill_dynamic(index, notes.peak_db, notes.dynamic))


def _observed(
    model: SourceFilterModel, parts: Playable, instrument: int, examples: Sequence[Example]
) -> Iterator[tuple[Observed, Observed]]:
    """The partials, less the paper's prediction, and the noise, of some notes at a time."""
    examples = sorted(examples, key=lambda example: example.sound.partials_db.shape[1])
    for first in range(0, len(examples), _NOTES_AT_ONCE):
        notes = _collated(model, instrument, examples[first : first + _NOTES_AT_ONCE])
        sound, f0_hz, top_hz = notes.sound, notes.f0_hz[:, None], notes.sound.top_hz[:, None]
        index = torch.full_like(sound.onset, instrument)
        controls = _controls(notes, parts.contour.struck[index])
        along = parts.places(index, controls, model.dynamic_range)
        # Each note counts once, and within it the long and loud stretches count for most.
        loudness = (1 + controls.level_db / 60).clamp_min(0.1)
        time_weights = sound.widths.clamp_max(_FULL_WEIGHT_FRAMES) * loudness
        time_weights = time_weights / time_weights.sum(1, keepdim=True)

        count = sound.partials_db.shape[2]
        partial_hz = f0_hz * bands.partial_ratios(sound.inharmonicity, count)
        frames_hz = partial_hz[:, None].expand_as(sound.partials_db)
        missed_db = sound.partials_db - PaperLevels(model, index)(controls, frames_hz)
        # The partials that share a band share its weight.
        weights = (f0_hz / bands.band_width_hz(partial_hz)).clamp_max(1) * (partial_hz < top_hz)
        weights = weights * sound.partials_db[:, 0].isfinite()
        across = spectrum.across_partials(partial_hz)
        partials = Observed(missed_db.nan_to_num(neginf=0), across, along, weights, time_weights)

        weights = (bands.band_centres_hz(f0_hz) <= top_hz + 1).to(weights)
        across = spectrum.across_bands(notes.f0_hz)
        noise_db = sound.noise_db - spectrum.PRIOR_NOISE_DB
        yield (
            partials,
            Observed(noise_db.nan_to_num(neginf=0), across, along, weights, time_weights),
        )


def _controls(notes: Example, struck: Tensor) -> spectrum.Controls:
    """The mean controls (notes, stretches) of each stretch."""
    level_db, probes = notes.sound.level_db, notes.sound.probes

    def mean(curve: Tensor) -> Tensor:
        return curve.gather(1, probes.flatten(1)).view_as(probes).mean(2)

    age_seconds = probes.to(level_db).mean(2) * HOP_SECONDS
    f0_hz, dynamic = (x[:, None].expand_as(age_seconds) for x in (notes.f0_hz, notes.dynamic))
    release = mean(note_phases(level_db, struck).release)
    return spectrum.Controls(f0_hz, mean(level_db), release, age_seconds, dynamic)


def _fit_peak(
    parts: Playable, instrument: int, peak_db: Tensor, pitch: Tensor, louder: Tensor
) -> None:
    """`louder` is each note's named dynamic less the mean, or NaN."""
    spread = (louder - louder.nanmean()).nan_to_num()
    slope = torch.full_like(peak_db[0], USUAL_DB_BY_DYNAMIC)
    if spread.abs().max() > 1e-3:
        slope = (spread * peak_db).sum() / spread.square().sum()
        slope = slope.clamp(_LEAST_DB_BY_DYNAMIC, _MOST_DB_BY_DYNAMIC)
    knots = _smooth_curve(pitch, peak_db - slope * louder.nan_to_num())
    median = knots.quantile(0.5)
    parts.peak_db[instrument] = knots.clamp(median - _MOST_DB_BY_PITCH, median + _MOST_DB_BY_PITCH)
    parts.peak_db_by_dynamic[instrument] = slope


def _fit_stiffness(parts: Playable, instrument: int, inharmonicity: Tensor, pitch: Tensor) -> None:
    is_stiff = inharmonicity > 0  # where it is slight, it is not found in every note
    if is_stiff.float().mean() > _STIFF_SHARE[bool(parts.contour.struck[instrument])]:
        log_curve = _smooth_curve(pitch[is_stiff], inharmonicity[is_stiff].log())
        parts.root_inharmonicity[instrument] = (log_curve / 2).exp()


def _smooth_curve(pitch: Tensor, values: Tensor) -> Tensor:
    """(PITCH_KNOTS,): a penalised linear spline that a few wild `values` do not move."""
    basis = Axis(PITCH_KNOTS - 1, 0).basis(pitch)
    steps = torch.eye(PITCH_KNOTS).to(basis).diff(dim=0)
    weights = torch.ones_like(values)
    for _ in range(4):
        matrix = (basis.T * weights) @ basis + 0.5 * steps.T @ steps
        knots = torch.linalg.solve(matrix, (basis.T * weights) @ values)
        errors = (values - basis @ knots).abs()
        weights = 1 / (1 + (errors / (3 * errors.quantile(0.5) + 1e-3)).square())
    return knots


def _choose_takes(parts: Playable, instrument: int, variations: Tensor) -> None:
    """Keep notes from the least vibrato to the most, with the wildest values drawn in."""
    known = variations[variations.isfinite().all(1)]
    if len(known):
        known = known.minimum(known.quantile(0.85, dim=0))
        takes = Variation(*known.T)  # views
        if parts.contour.struck[instrument]:  # whose strings beat, which is no vibrato
            is_played = takes.vibrato_cents > _LEAST_STRUCK_VIBRATO_CENTS
            takes.vibrato_cents.mul_(is_played)
            takes.vibrato_db.mul_(is_played)
        order = takes.vibrato_cents.argsort(stable=True)
        steps = 2 * torch.arange(NUM_TAKES, device=order.device) + 1
        parts.takes[instrument] = known[order[steps * len(known) // (2 * NUM_TAKES)]]
