"""`SourceFilterModel`: it predicts the levels of partials, scores recorded notes and plays.

The splines are in `source_and_filter`, and playing goes from `note_curves` through `controls` to
`rendering`. `fitting` and `instrument` set the parameters.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from timbre_torch.arguments import (
    ArrayLike,
    as_floats,
    as_integers,
    as_like,
    as_rate,
    expand_to_batch,
    expand_to_fit,
    shape_error,
    unwrap_numpy_scalars,
)
from timbre_torch.audio.mixed_precision import without_autocast
from timbre_torch.compat.model_files import restore_source_filter
from timbre_torch.errors import require, require_choice, require_non_negative
from timbre_torch.features import Harmonics, PartialEnvelopes, harmonics, note_pitch
from timbre_torch.features.batches import check_batch
from timbre_torch.features.envelope import EXCITATIONS, as_envelopes, partial_envelopes
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.features.harmonic import harmonic_series
from timbre_torch.models.settings import settings_of
from timbre_torch.models.sourcefilter.controls import as_curves, broadcast_rows, frame_controls
from timbre_torch.models.sourcefilter.note_curves import Modulation, NoteCurves, shape_notes
from timbre_torch.models.sourcefilter.playable.parts import Playable
from timbre_torch.models.sourcefilter.rendering import synthesize
from timbre_torch.models.sourcefilter.source_and_filter import (
    Filter,
    Source,
    SourceFilterLevels,
    roughness,
)
from timbre_torch.models.synthesis.rng import Seed, row_seeds

__all__ = ["SourceFilterModel"]

MEZZO_FORTE = 5 / 8
_LOWEST_HZ = 20.0  # the filter has enough knots for an instrument that starts here

Instrument = str | int | ArrayLike
"""A name, or numbers (batch,) into `SourceFilterModel.instruments`."""


class SourceFilterModel(nn.Module):
    """The level of each partial as a source, by partial and level, plus a filter, by frequency.

    One module holds any number of instruments, which share no parameter. `note_curves` and
    `render` play them. After a run or `fit_instrument`, the submodule `playable` adds the full
    band, noise, timing and vibrato to that sound; until then it is None.

    Args:
        instruments: Their names.
        num_partials: How many partials the source has.
        max_hz: Partials above this are not modelled.
        min_level_db: The source's splines run from this relative level to 0 dB.
        level_segments: The number of segments in that range.
        level_order: The order (degree + 1) of the source's splines.
        filter_octaves: The width of a segment of the filter.
        filter_order: The order of the filter's splines.
        dynamics: Whether the source depends on how loud the note is played.
        excitation: "auto", "sustained" or "impulsive", for `analyse`.

    >>> model = SourceFilterModel(["flute"], num_partials=8)
    >>> level_db = torch.tensor([[-20.0, 0.0, -10.0]])
    >>> model("flute", torch.tensor([440.0]), level_db, torch.tensor([[False, False, True]])).shape
    torch.Size([1, 3, 8])
    """

    # What training saw of each instrument. Each has a first dimension of instruments.
    range_hz: Tensor  # the lowest pitch, and the highest partial that was heard
    dynamic_range: Tensor  # least, mean, greatest
    dynamic_from_peak: Tensor  # offset, and slope per dB
    variance_db2: Tensor  # spline coefficients, shaped as `source_db`
    mean_db: Tensor  # of each partial: the baseline
    contour: Tensor  # attack in seconds, decay in dB per second, release in seconds

    __setstate__ = restore_source_filter

    @unwrap_numpy_scalars
    def __init__(
        self,
        instruments: Sequence[str],
        *,
        num_partials: int = 32,
        max_hz: float = 10000.0,
        min_level_db: float = -30.0,
        level_segments: int = 5,
        level_order: int = 3,
        filter_octaves: float = 1 / 12,
        filter_order: int = 4,
        dynamics: bool = True,
        excitation: str = "auto",
    ) -> None:
        settings = settings_of(locals())
        super().__init__()
        unique = not isinstance(instruments, str) and 0 < len(instruments) == len(set(instruments))
        require(unique, f"instruments must be a list of different names, not {instruments!r}")
        for name in ("num_partials", "level_segments", "level_order", "filter_order"):
            require(settings[name] >= 1, f"{name} must be at least 1, not {settings[name]}")
        require(_LOWEST_HZ < max_hz < math.inf, f"max_hz must be above {_LOWEST_HZ}, not {max_hz}")
        require(-math.inf < min_level_db < 0, f"min_level_db must be negative, not {min_level_db}")
        has_width = 0 < filter_octaves < math.inf
        require(has_width, f"filter_octaves must be positive, not {filter_octaves}")
        require_choice("excitation", excitation, EXCITATIONS)
        self.instruments = tuple(settings["instruments"])
        self.settings: dict[str, Any] = settings | {"instruments": self.instruments}
        self.num_partials, self.max_hz, self.min_level_db = num_partials, max_hz, min_level_db
        self.level_segments, self.level_order = level_segments, level_order
        self.filter_octaves, self.filter_order = filter_octaves, filter_order
        self.dynamics, self.excitation = dynamics, excitation
        self._filter_segments = math.ceil(math.log2(max_hz / _LOWEST_HZ) / filter_octaves)

        count = len(instruments)
        shape = (count, num_partials, 2, level_segments + level_order - 1)  # attack, release
        self.source_db = nn.Parameter(torch.zeros(shape))
        self.dynamic_db = nn.Parameter(torch.zeros(count, num_partials), requires_grad=dynamics)
        self.filter_db = nn.Parameter(torch.zeros(count, self._filter_segments + filter_order - 1))
        self.register_buffer("variance_db2", torch.full(shape, 100.0))
        self.register_buffer("range_hz", torch.tensor([[_LOWEST_HZ, max_hz]] * count))
        self.register_buffer("dynamic_range", torch.tensor([[0.0, MEZZO_FORTE, 1.0]] * count))
        self.register_buffer("dynamic_from_peak", torch.tensor([[MEZZO_FORTE, 0.0]] * count))
        self.register_buffer("mean_db", torch.tensor([[0.0] * num_partials] * count))
        self.register_buffer("contour", torch.tensor([[0.05, 0.0, 0.2]] * count))
        self.playable: Playable | None = None
        self.register_load_state_dict_pre_hook(_match_parts)

    def forward(
        self,
        instrument: Instrument,
        f0_hz: ArrayLike | float,
        level_db: ArrayLike,
        release: ArrayLike,
        dynamic: ArrayLike | float | None = None,
    ) -> Tensor:
        """Predict the level of each partial.

        Args:
            instrument: A name, or numbers (batch,) into `instruments`.
            f0_hz: (batch,). A note whose pitch is NaN is silent, at -inf dB.
            level_db: (batch, time), the relative level, up to 0. (time,) gives a result without
                a batch.
            release: (batch, time), false in the attack and true in the release.
            dynamic: (batch,), from 1/8 for ppp to 1 for fff. None or NaN is the training mean.

        Returns:
            (batch, time, partials), in dB against the note's loudest frame.
        """
        source = self.source(instrument, level_db, release, dynamic)
        f0_hz = _one_per_note("f0_hz", f0_hz, source[..., 0])
        gain = self.filter(instrument, harmonic_series(f0_hz, self.num_partials))
        gain = gain.masked_fill(f0_hz.isnan()[:, None], -torch.inf)
        return source + (gain[:, None] if source.ndim == 3 else gain)

    def source(
        self,
        instrument: Instrument,
        level_db: ArrayLike,
        release: ArrayLike,
        dynamic: ArrayLike | float | None = None,
    ) -> Tensor:
        """The part of the prediction that goes with the partial's number.

        Args:
            instrument, level_db, release, dynamic: As for `forward`.

        Returns:
            The oscillators' levels (batch, time, partials) in dB.

        >>> model, level_db = SourceFilterModel(["flute"], num_partials=8), [-20.0, 0.0]
        >>> model.source("flute", level_db, release=[False, False]).shape
        torch.Size([2, 8])
        """
        level_db, release = self._as_frames(level_db, release)
        dynamic = None if dynamic is None else _one_per_note("dynamic", dynamic, level_db)
        if level_db.ndim == 1:
            return self.source(instrument, level_db[None], release, dynamic)[0]
        index, source = self._index(instrument, len(level_db)), self._source
        # The splines are relative to the frame's level, so the spectrum fades below their range.
        result = source.evaluate(self.source_db[index], level_db, release) + level_db[..., None]
        if dynamic is None:
            return result
        dynamic = dynamic.where(~dynamic.isnan(), self.dynamic_range[index, 1])
        shift_db = self.dynamic_db[index] * source.dynamic_offset(index, dynamic)[:, None]
        return result + shift_db[:, None]

    def filter(self, instrument: Instrument, frequency_hz: ArrayLike) -> Tensor:
        """The part of the prediction that goes with frequency.

        Args:
            instrument: As for `forward`.
            frequency_hz: (batch, frequencies), or (frequencies,) for a result without a batch.

        Returns:
            The gain (batch, frequencies) in dB. It is flat outside the range of training, and NaN
            where the frequency is.

        >>> SourceFilterModel(["flute"]).filter("flute", [440.0, 880.0]).detach()  # not yet fitted
        tensor([0., 0.])
        """
        hz = as_floats("frequency_hz", frequency_hz, self.filter_db.device)
        if hz.ndim > 2:
            raise shape_error("frequency_hz", hz, "(batch, frequencies) or (frequencies,)")
        # A NaN gets a stand-in, or it would reach the coefficients' gradients.
        known_hz = torch.atleast_2d(hz.masked_fill(hz.isnan(), _LOWEST_HZ))
        gain = self._filter.gain_db(self._index(instrument, len(known_hz)), known_hz)
        return gain.view_as(hz).masked_fill(hz.isnan(), torch.nan)

    def variance(self, instrument: Instrument, level_db: ArrayLike, release: ArrayLike) -> Tensor:
        """How far real notes lie from the prediction.

        Args:
            instrument, level_db, release: As for `forward`.

        Returns:
            The variance (batch, time, partials) in dB².

        >>> SourceFilterModel(["flute"], num_partials=2).variance("flute", [0.0], [False]).round()
        tensor([[100., 100.]])
        """
        level_db, release = self._as_frames(level_db, release)
        if level_db.ndim == 1:
            return self.variance(instrument, level_db[None], release)[0]
        index = self._index(instrument, len(level_db))
        return self._source.evaluate(self.variance_db2[index], level_db, release)

    def analyse(
        self,
        waveform: ArrayLike,
        sample_rate: int,
        lengths: ArrayLike | None = None,
        *,
        f0_hz: ArrayLike | None = None,
    ) -> PartialEnvelopes:
        """Measure notes as this model's training notes were measured.

        Args:
            waveform: Trimmed notes (batch, samples), or one note (samples,).
            sample_rate: In Hz.
            lengths: (batch,), in samples. By default there is no padding.
            f0_hz: (batch,); NaN takes a note as silent. By default the pitches are measured.

        Returns:
            The partials' levels every 10 ms. Gradients reach the waveform through them.
        """
        batch, lengths = check_batch(waveform, lengths)
        partials = self._measure_harmonics(batch, sample_rate, lengths, f0_hz)
        return partial_envelopes(partials, excitation=self.excitation)

    def residuals(
        self, instrument: Instrument, notes: PartialEnvelopes, dynamic: ArrayLike | None = None
    ) -> Tensor:
        """Measured less predicted levels.

        Args:
            instrument: As for `forward`.
            notes: A batch from `analyse`.
            dynamic: (batch,). Where it is None or NaN, the note's measured level stands in.

        Returns:
            (batch, time, partials) in dB. They are NaN but for the audible partials of frames
            that reach `min_level_db`.
        """
        notes = self._as_envelopes(notes)
        index = self._index(instrument, len(notes.f0_hz))
        observed, level_db = self._source.observed_partials(notes)
        dynamic = as_dynamics(dynamic, notes.f0_hz)
        dynamic = self._source.impute_dynamic(index, notes.peak_db, dynamic)
        f0_hz = notes.f0_hz.nan_to_num(_LOWEST_HZ)  # of a silent note, which has no partial
        prediction = self(index, f0_hz, level_db, notes.release, dynamic)
        return (notes.partials_db - prediction).where(observed, torch.nan)

    def log_likelihood(
        self, instrument: Instrument, notes: PartialEnvelopes, dynamic: ArrayLike | None = None
    ) -> Tensor:
        """The log density of the `residuals`, as independent Gaussians.

        Args:
            instrument, notes, dynamic: As for `residuals`.

        Returns:
            (batch,) in nats, summed over partials and frames.

        >>> model = SourceFilterModel(["flute"], num_partials=4)
        >>> notes = model.analyse(torch.sin(2 * torch.pi * 440 * torch.arange(4000) / 16000), 16000)
        >>> model.residuals("flute", notes).shape, model.log_likelihood("flute", notes).shape
        (torch.Size([1, 25, 4]), torch.Size([1]))
        """
        notes = self._as_envelopes(notes)
        residuals = self.residuals(instrument, notes, dynamic)
        _, level_db = self._source.observed_partials(notes)
        variance = self.variance(instrument, level_db, notes.release)
        terms = residuals.nan_to_num().square() / variance + (2 * torch.pi * variance).log()
        return -0.5 * terms.where(~residuals.isnan(), 0).sum((1, 2))

    @unwrap_numpy_scalars
    def loss(
        self,
        instrument: Instrument,
        notes: PartialEnvelopes,
        dynamic: ArrayLike | None = None,
        *,
        smoothness: float = 0.0,
    ) -> Tensor:
        """The paper's cost (eq. 10) through `forward`, for a training loop of your own.

        Args:
            instrument, notes, dynamic: As for `residuals`.
            smoothness: The weight of the roughness penalty against the batch's summed cost. For
                a minibatch, scale `fit_source_filter`'s by the batch's share of all notes.

        Returns:
            A scalar in dB²: the notes' costs and the penalty, over the number of notes.

        >>> time = torch.arange(4000) / 16000
        >>> model = SourceFilterModel(["flute"], num_partials=4)
        >>> notes = model.analyse(torch.sin(2 * torch.pi * 440 * time), 16000)
        >>> model.loss("flute", notes, smoothness=0.3).backward()
        """
        notes = self._as_envelopes(notes)
        residuals = self.residuals(instrument, notes, dynamic)
        squares = residuals.nan_to_num().square().sum(2)
        observed = residuals.isfinite().any(2)
        total = smoothness * roughness(self.source_db, self.dynamic_db, self.filter_db).sum()
        for phase in (observed & ~notes.release, observed & notes.release):
            means = (squares * phase).sum(1) / phase.sum(1).clamp_min(1)
            total = total + means.sum() / (4 * self.num_partials)
        return total / len(squares)

    @unwrap_numpy_scalars
    def note_curves(
        self,
        instrument: Instrument,
        f0_hz: ArrayLike | float,
        seconds: ArrayLike | float,
        *,
        dynamic: ArrayLike | float | None = None,
        seed: Seed = 0,
        vibrato_cents: float | None = None,
        vibrato_hz: float | None = None,
        drift: float = 1.0,
    ) -> NoteCurves:
        """Shape notes as the instrument plays them: attack, decay, release, vibrato and drift.

        Args:
            instrument: A name, or numbers (batch,) into `instruments`.
            f0_hz: (batch,), each note's pitch; one number is a batch of one. NaN is a rest.
            seconds: (batch,) or one for all: each note's length, with its release.
            dynamic: (batch,), from 1/8 for ppp to 1 for fff. The default is the training mean.
            seed: Whole numbers (batch,), or one number, from which the rows count up. Each picks
                the vibrato and drift of one training note, and draws new curves of that kind.
            vibrato_cents: The peak deviation, in place of the drawn one. 0 turns vibrato off.
            vibrato_hz: The rate, in place of the drawn one.
            drift: A factor on the slow drift of pitch and level. 0 turns it off.

        Returns:
            The `NoteCurves`, at the level of the training recordings.

        >>> import timbre_torch
        >>> model = timbre_torch.pretrained("instruments")
        >>> model.note_curves("violin", torch.tensor([440.0, 660.0]), 1.5).level_db.shape
        torch.Size([2, 150])
        """
        self._require_full_precision()
        require_non_negative(vibrato_cents=vibrato_cents, vibrato_hz=vibrato_hz, drift=drift)
        f0_hz = as_like("f0_hz", f0_hz, self.source_db)
        f0_hz = f0_hz if f0_hz.ndim else f0_hz[None]
        require(f0_hz.ndim == 1 and len(f0_hz), f"f0_hz must be (batch,), not {tuple(f0_hz.shape)}")
        index = self._index(instrument, len(f0_hz))
        seconds = broadcast_rows("seconds", seconds, f0_hz)
        notes = index, f0_hz, seconds, self._dynamic_or_mean(index, dynamic, f0_hz)
        seeds = row_seeds(seed, len(index), index.device)
        modulation = Modulation(seeds, vibrato_cents, vibrato_hz, drift)
        with without_autocast(f0_hz):
            return shape_notes(*notes, modulation, self.playable, self.contour, self.dynamic_range)

    @unwrap_numpy_scalars
    def render(
        self,
        instrument: Instrument,
        f0_hz: ArrayLike,
        level_db: ArrayLike,
        lengths: ArrayLike | None = None,
        *,
        dynamic: ArrayLike | float | None = None,
        onsets: ArrayLike | None = None,
        gain_db: ArrayLike | float = 0.0,
        sample_rate: int = 44100,
        seed: Seed = 0,
        drift: float = 1.0,
        noise: float = 1.0,
    ) -> Tensor:
        """Turn curves of pitch and level into sound. Gradients reach them and the parameters.

        Frames are 10 ms apart, rounded to a `hop` of whole samples.

        Args:
            instrument: A name, or numbers (batch,) into `instruments`.
            f0_hz: (batch, time), or (time,) for arguments and a result without a batch. Frames
                where it is NaN or 0 are silent.
            level_db: (batch, time): the level of the sound, against a full-scale sinusoid.
            lengths: (batch,) frames; by default all.
            dynamic: (batch,) or (batch, time), from 1/8 for ppp to 1 for fff. It sets the timbre,
                and not the level. The default is the training mean.
            onsets: (batch, time), true where a new note begins. By default each row is one note.
            gain_db: One number, (batch,) or (batch, time): a fader, which leaves the timbre alone.
            sample_rate: Of the sound, in Hz.
            seed: Whole numbers (batch,), or one number, from which the rows count up. It draws the
                noise, the phases and the drift of the partials.
            drift: A factor on the slow drift of each partial's level. 0 turns it off.
            noise: A factor on the noise's amplitude. 0 turns it off.

        Returns:
            The waveform (batch, time * hop), which is zero in the padding.

        >>> import timbre_torch
        >>> model = timbre_torch.pretrained("instruments")
        >>> glide_hz, level_db = torch.linspace(220, 330, 100)[None], torch.full((1, 100), -20.0)
        >>> model.render("cello", glide_hz, level_db, sample_rate=16000).shape
        torch.Size([1, 16000])
        """
        self._require_full_precision()
        require_non_negative(drift=drift, noise=noise)
        f0_hz, level_db, onsets = as_curves(f0_hz, level_db, onsets, like=self.source_db)
        index = self._index(instrument, f0_hz.shape[:-1].numel())
        dynamic = self._dynamic_or_mean(index, dynamic, f0_hz)
        gain_db = broadcast_rows("gain_db", gain_db, f0_hz)
        struck = self._struck[index]
        controls, gain = frame_controls(f0_hz, level_db, dynamic, gain_db, onsets, lengths, struck)
        seeds, rate = row_seeds(seed, len(index), index.device), as_rate(sample_rate)
        with without_autocast(f0_hz):
            levels = SourceFilterLevels(self._source, self._filter, index)
            sound = synthesize(levels, self.playable, controls, gain, seeds, rate, drift, noise)
        return sound if f0_hz.ndim == 2 else sound[0]

    @property
    def format_version(self) -> int:
        """The least version of the model file that can hold this model."""
        return 1 if self.playable is None else 2

    @property
    def _source(self) -> Source:
        dynamics = self.dynamic_db, self.dynamic_range, self.dynamic_from_peak, self.dynamics
        splines = self.min_level_db, self.level_segments, self.level_order
        return Source(self.source_db, *dynamics, *splines)

    @property
    def _filter(self) -> Filter:
        splines = self.filter_octaves, self._filter_segments, self.filter_order
        return Filter(self.filter_db, self.range_hz, self.max_hz, *splines)

    @property
    def _struck(self) -> Tensor:
        """(instruments,): whether the notes die away by themselves."""
        return self.contour[:, 1] > 0 if self.playable is None else self.playable.contour.struck

    def _index(self, instrument: Instrument, batch: int) -> Tensor:
        """The number (batch,) of each row's instrument, on the model's device."""
        if isinstance(instrument, str):
            require_choice("instrument", instrument, self.instruments)
            instrument = self.instruments.index(instrument)
        index, count = as_integers("instrument", instrument), len(self.instruments)
        # Elsewhere the check would wait for the device, or break the graph.
        if index.is_cpu and not torch.compiler.is_compiling():
            for number in index.unique().tolist():
                require(-count <= number < count, f"there is no instrument {number} of {count}")
            index = index % count
        return expand_to_batch("instrument", index.to(self.source_db.device), batch)

    def _as_frames(self, level_db: ArrayLike, release: ArrayLike) -> tuple[Tensor, Tensor]:
        """Both as (batch, time) or as (time,), with the parameters' type and device."""
        level_db = as_like("level_db", level_db, self.source_db)
        if level_db.ndim not in (1, 2):
            raise shape_error("level_db", level_db, "(batch, time) or (time,)")
        release = as_like("release", release, self.source_db)
        return level_db, expand_to_fit("release", release, level_db.shape, "level_db")

    def _as_envelopes(self, notes: PartialEnvelopes) -> PartialEnvelopes:
        return as_envelopes(notes, self.num_partials, self.source_db)

    def _dynamic_or_mean(
        self, index: Tensor, dynamic: ArrayLike | float | None, like: Tensor
    ) -> Tensor:
        """`dynamic` shaped as `like`, with the training mean where it is None or not finite."""
        mean = broadcast_rows("dynamic", self.dynamic_range[index, 1], like)
        dynamic = mean if dynamic is None else broadcast_rows("dynamic", dynamic, like)
        return dynamic.where(dynamic.isfinite(), mean)

    def _measure_harmonics(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, f0_hz: ArrayLike | None
    ) -> Harmonics:
        """The partials that the model predicts. Without `f0_hz`, the pitches are measured too."""
        if f0_hz is None:
            f0_hz = note_pitch(waveform, sample_rate, lengths)
            require(f0_hz.isfinite().all(), "a silent waveform has no pitch to analyse")
        limits: dict[str, Any] = {"num_partials": self.num_partials, "max_hz": self.max_hz}
        return harmonics(waveform, sample_rate, f0_hz, lengths, hop_seconds=HOP_SECONDS, **limits)

    def _require_full_precision(self) -> None:
        is_half = self.source_db.dtype in (torch.float16, torch.bfloat16)
        require(not is_half, "half precision cannot hold a phase: call float(), or use autocast")


def as_dynamics(dynamic: ArrayLike | float | None, like: Tensor) -> Tensor:
    """A dynamic (batch,) for each row of `like`; NaN where it is not known."""
    known = as_like("dynamic", torch.nan if dynamic is None else dynamic, like)
    return expand_to_batch("dynamic", known, len(like))


def _one_per_note(name: str, values: ArrayLike | float, level_db: Tensor) -> Tensor:
    """A number (batch,) for each note of `level_db`, which without a batch is one note."""
    numbers, count = as_like(name, values, level_db), level_db.shape[:-1].numel()
    return expand_to_fit(name, numbers, (count,), f"level_db {tuple(level_db.shape)}")


def _match_parts(model: SourceFilterModel, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Add or drop `playable`, to match a whole state that is about to be loaded."""
    if any(name.startswith(f"{prefix}playable.") for name in state):
        model.playable = model.playable or Playable(len(model.instruments)).to(model.source_db)
    elif f"{prefix}source_db" in state:
        model.playable = None
