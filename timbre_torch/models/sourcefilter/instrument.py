"""Fitting a playable instrument: first the source and filter, and then the `Playable` parts."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.arguments import ArrayLike, as_rate
from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.features import Harmonics, PartialEnvelopes, bands, partial_envelopes
from timbre_torch.features.batches import as_batch
from timbre_torch.features.full_band import HOP_SECONDS, FullBand, measure_full_band
from timbre_torch.features.vibrato import Variation, note_variation
from timbre_torch.models.bspline import uniform_basis
from timbre_torch.models.sourcefilter.controls import Controls, note_phases
from timbre_torch.models.sourcefilter.fitting import fit_source_filter
from timbre_torch.models.sourcefilter.model import Instrument, SourceFilterModel, as_dynamics
from timbre_torch.models.sourcefilter.playable import spectrum
from timbre_torch.models.sourcefilter.playable.parts import (
    NUM_TAKES,
    PITCH_KNOTS,
    USUAL_DB_BY_DYNAMIC,
    Playable,
)
from timbre_torch.models.sourcefilter.playable.splines import Observations
from timbre_torch.models.sourcefilter.source_and_filter import SourceFilterLevels

__all__ = ["fit_instrument"]

_NOTES_AT_ONCE = 64
_FULL_WEIGHT_FRAMES = 10
# The least slope keeps velocity alive where recordings were normalised.
_MIN_DB_BY_DYNAMIC, _MAX_DB_BY_DYNAMIC = 20.0, 45.0
_MAX_DB_BY_PITCH = 4.0  # from the median; more is mostly a change of recording gain
_MIN_STRUCK_VIBRATO_CENTS = 6.0
_STIFF_SHARE = {True: 0.15, False: 0.5}  # of the notes, by whether the instrument is struck


class Example(NamedTuple):
    """What the playable parts learn from: one note, or a batch of them."""

    sound: FullBand
    variation: Tensor
    f0_hz: Tensor
    peak_db: Tensor
    dynamic: Tensor
    """NaN if it is not known."""


@torch.no_grad()
def fit_instrument(
    model: SourceFilterModel,
    instrument: Instrument,
    waveform: ArrayLike,
    sample_rate: int,
    lengths: ArrayLike | None = None,
    *,
    dynamic: ArrayLike | float | None = None,
    f0_hz: ArrayLike | None = None,
    smoothness: float = 0.3,
) -> None:
    """Fit a model in place, as `fit_source_filter` does, and then all that makes it playable.

    Args:
        model: Each of its instruments needs at least one note.
        instrument: A name, or numbers (batch,) into `model.instruments`.
        waveform: Trimmed notes (batch, samples).
        sample_rate: In Hz.
        lengths: (batch,), in samples. By default there is no padding.
        dynamic: (batch,) or one for all, from 1/8 for ppp to 1 for fff; None or NaN if unknown.
        f0_hz: (batch,). By default the pitches are measured.
        smoothness: As for `fit_source_filter`.

    >>> time = torch.arange(8000) / 16000
    >>> sounds = torch.sin(2 * torch.pi * torch.tensor([[220.0], [330.0]]) * time)
    >>> model = SourceFilterModel(["sine"], num_partials=4)
    >>> fit_instrument(model, "sine", sounds, 16000)
    >>> model.render("sine", *model.note_curves("sine", torch.tensor([262.0]), 0.5)).shape
    torch.Size([1, 22050])
    """
    waveform, lengths = as_batch(waveform, lengths)
    waveform, lengths = waveform.to(model.source_db), lengths.to(model.source_db.device)
    sample_rate, dynamic = as_rate(sample_rate), as_dynamics(dynamic, waveform)
    partials = model._measure_harmonics(waveform, sample_rate, lengths, f0_hz)
    notes = partial_envelopes(partials, excitation=model.excitation)
    fit_source_filter(model, instrument, notes, dynamic, smoothness=smoothness)

    examples: list[list[Example]] = [[] for _ in model.instruments]
    with without_autocast(waveform):
        for row, owner in enumerate(model._index(instrument, len(waveform)).tolist()):
            samples = waveform[row, : int(lengths[row])]
            sound = measure_example(samples, sample_rate, partials, notes, row)
            labels = notes.f0_hz[row], notes.peak_db[row], dynamic[row]
            examples[owner].append(Example(*sound, *labels))
        fit_playable(model, examples)


def measure_example(
    waveform: Tensor, sample_rate: int, partials: Harmonics, notes: PartialEnvelopes, row: int
) -> tuple[FullBand, Tensor]:
    """The sound and variation of `waveform` (samples,), which is that `row` of the batches."""
    frames = int(partials.lengths[row])
    own = Harmonics(*(x[row, :frames] if x.ndim > 1 else x[row] for x in partials))
    sound = measure_full_band(waveform, sample_rate, own, float(notes.f0_hz[row]))
    return sound, note_variation(own)


@torch.no_grad()
def fit_playable(model: SourceFilterModel, examples: Iterable[Sequence[Example]]) -> None:
    """Give `model` its playable parts, from the `examples` of each of its instruments."""
    playable = Playable(len(model.instruments)).to(model.source_db)
    for instrument, own in enumerate(examples):
        notes = _collate(model, instrument, own)
        playable.pitch_range_hz[instrument] = torch.stack([notes.f0_hz.min(), notes.f0_hz.max()])
        playable.top_hz[instrument] = notes.sound.top_hz.max()
        index = torch.full_like(notes.sound.onset, instrument)
        labels = notes.f0_hz[:, None], notes.dynamic[:, None]
        pitch, dynamic = playable.coordinates(index, *labels, model.dynamic_range)
        pitch, dynamic = pitch[:, 0], dynamic[:, 0]
        playable.contour.fit(instrument, notes.sound.level_db, pitch, dynamic, model.excitation)
        marked = torch.stack([example.dynamic for example in own]).to(pitch)
        above_mean = marked - model.dynamic_range[instrument, 1]
        _fit_peak_level(playable, instrument, notes.peak_db, pitch, above_mean)
        _fit_inharmonicity(playable, instrument, notes.sound.inharmonicity, pitch)
        _choose_takes(playable, instrument, notes.variation)
        partials, noise = zip(*_observations(model, playable, instrument, own), strict=True)
        playable.spectrum.partials.fit(instrument, partials)
        playable.spectrum.noise.fit(instrument, noise)
    model.playable = playable


def _collate(model: SourceFilterModel, instrument: int, examples: Sequence[Example]) -> Example:
    """A batch with the model's device and type, and no missing dynamic. Levels pad with -inf."""
    like = model.source_db

    def pad(values: Sequence[Tensor], name: str = "") -> Tensor:
        filler = -torch.inf if name.endswith("_db") else 0
        if values[0].ndim == 2:
            width = max(each.shape[1] for each in values)
            values = [F.pad(each, (0, width - each.shape[1]), value=filler) for each in values]
        batch = pad_sequence([*values], True, filler) if values[0].ndim else torch.stack([*values])
        return batch.to(like if batch.is_floating_point() else like.device)

    sounds, *others = zip(*examples, strict=True)
    sound = FullBand(*map(pad, zip(*sounds, strict=True), FullBand._fields))
    notes = Example(sound, *map(pad, others))
    index = torch.full_like(sound.onset, instrument)
    return notes._replace(dynamic=model._source.impute_dynamic(index, notes.peak_db, notes.dynamic))


def _observations(
    model: SourceFilterModel, playable: Playable, instrument: int, examples: Sequence[Example]
) -> Iterator[tuple[Observations, Observations]]:
    """The partials, less source and filter, and the noise, of some notes at a time."""
    examples = sorted(examples, key=lambda example: example.sound.partials_db.shape[1])
    for first in range(0, len(examples), _NOTES_AT_ONCE):
        notes = _collate(model, instrument, examples[first : first + _NOTES_AT_ONCE])
        sound, f0_hz, top_hz = notes.sound, notes.f0_hz[:, None], notes.sound.top_hz[:, None]
        index = torch.full_like(sound.onset, instrument)
        controls = _mean_controls(notes, playable.contour.struck[index])
        along = playable.frame_coordinates(index, controls, model.dynamic_range)
        # Each note counts once, and within it the long and loud segments count for most.
        loudness = (1 + controls.level_db / 60).clamp_min(0.1)
        time_weights = sound.widths.clamp_max(_FULL_WEIGHT_FRAMES) * loudness
        time_weights = time_weights / time_weights.sum(1, keepdim=True)

        count = sound.partials_db.shape[2]
        partial_hz = f0_hz * bands.partial_ratios(sound.inharmonicity, count)
        frames_hz = partial_hz[:, None].expand_as(sound.partials_db)
        levels = SourceFilterLevels(model._source, model._filter, index)
        residual_db = (sound.partials_db - levels(controls, frames_hz)).nan_to_num(neginf=0)
        # The partials that share a band share its weight.
        weights = (f0_hz / bands.band_width_hz(partial_hz)).clamp_max(1) * (partial_hz < top_hz)
        weights = weights * sound.partials_db[:, 0].isfinite()
        across = spectrum.partial_coordinates(partial_hz)
        partials = Observations(residual_db, across, along, weights, time_weights)

        weights = (bands.band_centres_hz(f0_hz) <= top_hz + 1).to(weights)
        across = spectrum.band_coordinates(notes.f0_hz)
        noise_db = (sound.noise_db - spectrum.PRIOR_NOISE_DB).nan_to_num(neginf=0)
        yield partials, Observations(noise_db, across, along, weights, time_weights)


def _mean_controls(notes: Example, struck: Tensor) -> Controls:
    """The mean controls (notes, segments) of each segment."""
    level_db, probes = notes.sound.level_db, notes.sound.probes

    def mean(curve: Tensor) -> Tensor:
        return curve.gather(1, probes.flatten(1)).view_as(probes).mean(2)

    age_seconds = probes.to(level_db).mean(2) * HOP_SECONDS
    f0_hz, dynamic = (x[:, None].expand_as(age_seconds) for x in (notes.f0_hz, notes.dynamic))
    _, release, _ = note_phases(level_db, struck)
    return Controls(f0_hz, mean(level_db), mean(release), age_seconds, dynamic)


def _fit_peak_level(
    playable: Playable, instrument: int, peak_db: Tensor, pitch: Tensor, above_mean: Tensor
) -> None:
    """`above_mean` is each note's dynamic marking less the mean, or NaN."""
    spread = (above_mean - above_mean.nanmean()).nan_to_num()
    slope = torch.full_like(peak_db[0], USUAL_DB_BY_DYNAMIC)
    if spread.abs().max() > 1e-3:
        slope = (spread * peak_db).sum() / spread.square().sum()
        slope = slope.clamp(_MIN_DB_BY_DYNAMIC, _MAX_DB_BY_DYNAMIC)
    knots = _robust_spline(pitch, peak_db - slope * above_mean.nan_to_num())
    median = knots.quantile(0.5)
    playable.peak_db[instrument] = knots.clamp(median - _MAX_DB_BY_PITCH, median + _MAX_DB_BY_PITCH)
    playable.peak_db_by_dynamic[instrument] = slope


def _fit_inharmonicity(
    playable: Playable, instrument: int, inharmonicity: Tensor, pitch: Tensor
) -> None:
    is_stiff = inharmonicity > 0  # where it is slight, it is not found in every note
    if is_stiff.float().mean() > _STIFF_SHARE[bool(playable.contour.struck[instrument])]:
        log_curve = _robust_spline(pitch[is_stiff], inharmonicity[is_stiff].log())
        playable.root_inharmonicity[instrument] = (log_curve / 2).exp()


def _robust_spline(pitch: Tensor, values: Tensor) -> Tensor:
    """(PITCH_KNOTS,): a penalised linear spline, reweighted so that outliers do not move it."""
    basis = uniform_basis(pitch, PITCH_KNOTS - 1, order=2)
    steps = torch.eye(PITCH_KNOTS).to(basis).diff(dim=0)
    weights = torch.ones_like(values)
    for _ in range(4):
        matrix = (basis.T * weights) @ basis + 0.5 * steps.T @ steps
        knots = torch.linalg.solve(matrix, (basis.T * weights) @ values)
        errors = (values - basis @ knots).abs()
        weights = 1 / (1 + (errors / (3 * errors.quantile(0.5) + 1e-3)).square())
    return knots


def _choose_takes(playable: Playable, instrument: int, variations: Tensor) -> None:
    """Keep notes from the least vibrato to the most, with each field capped against outliers."""
    known = variations[variations.isfinite().all(1)]
    if len(known):
        known = known.minimum(known.quantile(0.85, dim=0))
        takes = Variation(*known.T)  # views
        if playable.contour.struck[instrument]:  # whose strings beat, which is no vibrato
            is_played = takes.vibrato_cents > _MIN_STRUCK_VIBRATO_CENTS
            takes.vibrato_cents.mul_(is_played)
            takes.vibrato_db.mul_(is_played)
        order = takes.vibrato_cents.argsort(stable=True)
        steps = 2 * torch.arange(NUM_TAKES, device=order.device) + 1
        playable.takes[instrument] = known[order[steps * len(known) // (2 * NUM_TAKES)]]
