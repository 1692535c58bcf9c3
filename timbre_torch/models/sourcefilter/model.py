"""The model itself: its parameters, what it predicts, and how sure it is."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from timbre_torch.errors import InputError, require, require_choice
from timbre_torch.features import (
    PartialEnvelopes,
)
from timbre_torch.features.envelope import EXCITATIONS
from timbre_torch.features.frames import length_mask
from timbre_torch.features.variation import Variation
from timbre_torch.models.bspline import dense_basis, local_basis
from timbre_torch.models.sourcefilter import likelihood, playing
from timbre_torch.models.sourcefilter.playable.parts import Playable
from timbre_torch.models.storage import settings_of

__all__ = ["SourceFilterModel"]

MEZZO_FORTE = 5 / 8
_LOWEST_HZ = 20.0  # the filter has enough knots for an instrument that starts here

Instrument = str | int | Tensor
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
        self.instruments = tuple(instruments)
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
        f0_hz: Tensor,
        level_db: Tensor,
        release: Tensor,
        dynamic: Tensor | None = None,
    ) -> Tensor:
        """Predict the level of each partial.

        Args:
            instrument: A name, or numbers (batch,) into `instruments`.
            f0_hz: (batch,).
            level_db: (batch, time), the relative level, up to 0.
            release: (batch, time), false in the attack and true in the release.
            dynamic: (batch,), from 1/8 for ppp to 1 for fff. The default is the training mean.

        Returns:
            (batch, time, partials), in dB against the note's loudest frame.
        """
        fits = f0_hz.shape == level_db.shape[:1]
        require(fits, "f0_hz must be (batch,) and level_db (batch, time)")
        source = self.source(instrument, level_db, release, dynamic)
        return source + self.filter(instrument, self._partials_hz(f0_hz))[:, None]

    def source(
        self,
        instrument: Instrument,
        level_db: Tensor,
        release: Tensor,
        dynamic: Tensor | None = None,
    ) -> Tensor:
        """The part of the prediction that goes with the partial's number.

        Args:
            instrument, level_db, release, dynamic: As for `forward`.

        Returns:
            The oscillators' levels (batch, time, partials) in dB.
        """
        index = self._index(instrument, len(level_db))
        # The splines are relative to the frame's level, so the spectrum fades below their range.
        result = self._by_level(self.source_db[index], level_db, release) + level_db[..., None]
        if dynamic is None:
            return result
        shift_db = self.dynamic_db[index] * self._dynamic_offset(index, dynamic)[:, None]
        return result + shift_db[:, None]

    def filter(self, instrument: Instrument, frequency_hz: Tensor) -> Tensor:
        """The part of the prediction that goes with frequency.

        Args:
            instrument: As for `forward`.
            frequency_hz: (batch, frequencies).

        Returns:
            The gain (batch, frequencies) in dB. It is flat outside the range of training.
        """
        index = self._index(instrument, len(frequency_hz))
        knots, weights = self._filter_basis(index, frequency_hz)
        return (self.filter_db[index[:, None, None], knots] * weights).sum(-1)

    def variance(self, instrument: Instrument, level_db: Tensor, release: Tensor) -> Tensor:
        """How far real notes lie from the prediction.

        Args:
            instrument, level_db, release: As for `forward`.

        Returns:
            The variance (batch, time, partials) in dB².
        """
        index = self._index(instrument, len(level_db))
        return self._by_level(self.variance_db2[index], level_db, release)

    analyse = likelihood.analyse
    residuals = likelihood.residuals
    log_likelihood = likelihood.log_likelihood
    loss = likelihood.loss
    note_curves = playing.note_curves
    render = playing.render

    @property
    def format_version(self) -> int:
        """The least version of the model file that can hold this model."""
        return 1 if self.playable is None else 2

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "playable"):  # pickled before there were such parts
            self.playable = None
            self.register_load_state_dict_pre_hook(_match_parts)

    def _struck(self) -> Tensor:
        return self.playable.contour.struck if self.playable else self.contour[:, 1] > 0

    def _take(self, index: Tensor, seeds: Tensor) -> Variation:
        if self.playable is not None:
            return self.playable.take(index, seeds)
        return Variation(*self.source_db.new_zeros(len(Variation._fields), len(index), 1))

    def _partials_hz(self, f0_hz: Tensor) -> Tensor:
        return f0_hz[:, None] * torch.arange(1, self.num_partials + 1, device=f0_hz.device)

    def _index(self, instrument: Instrument, batch: int) -> Tensor:
        if isinstance(instrument, str):
            require_choice("instrument", instrument, self.instruments)
            instrument = self.instruments.index(instrument)
        elif isinstance(instrument, int):
            count = len(self.instruments)
            require(-count <= instrument < count, f"there is no instrument {instrument} of {count}")
        fault = f"instrument must be a name, a number or {batch} numbers"
        try:
            return torch.as_tensor(instrument, device=self.source_db.device).expand(batch)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{fault}, not {instrument!r}") from error

    def _counted(self, notes: PartialEnvelopes) -> tuple[Tensor, Tensor]:
        """Which partials count, and the level with 0 in frames where none does."""
        shape, size = tuple(notes.partials_db.shape), self.num_partials
        require(shape[2:] == (size,), f"partials_db must be (batch, time, {size}), not {shape}")
        frames = length_mask(notes.lengths.to(notes.level_db.device), notes.level_db.shape[1])
        frames = frames & (notes.level_db >= self.min_level_db)
        return notes.partials_db.isfinite() & frames[..., None], notes.level_db.where(frames, 0)

    def _level_basis(self, level_db: Tensor, release: Tensor) -> Tensor:
        """(..., 2, splines): the basis in the frame's own phase, and zeros in the other."""
        like: Any = {"dtype": level_db.dtype, "device": level_db.device}
        edges = torch.linspace(self.min_level_db, 0, self.level_segments + 1, **like)
        basis, share = dense_basis(level_db, edges, self.level_order), release.to(level_db.dtype)
        return basis[..., None, :] * torch.stack([1 - share, share], -1)[..., None]

    def _by_level(self, coefficients: Tensor, level_db: Tensor, release: Tensor) -> Tensor:
        return self._level_basis(level_db, release).flatten(2) @ coefficients.flatten(2).mT

    def _filter_basis(self, index: Tensor, frequency_hz: Tensor) -> tuple[Tensor, Tensor]:
        lowest, highest = self.range_hz[index, :, None].unbind(1)
        steps = torch.arange(self._filter_segments + 1, dtype=lowest.dtype, device=lowest.device)
        edges = (steps * self.filter_octaves).exp2()
        return local_basis(frequency_hz.minimum(highest) / lowest, edges, self.filter_order)

    def _fill_dynamic(self, index: Tensor, peak_db: Tensor, dynamic: Tensor | None) -> Tensor:
        offset, slope = self.dynamic_from_peak[index].unbind(1)
        measured = offset + slope * peak_db.nan_to_num(neginf=0)
        return measured if dynamic is None else dynamic.where(~dynamic.isnan(), measured)

    def _dynamic_offset(self, index: Tensor, dynamic: Tensor) -> Tensor:
        least, mean, greatest = self.dynamic_range[index].unbind(1)
        return (dynamic.clamp(least, greatest) - mean) * self.dynamics


def _match_parts(model: SourceFilterModel, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A whole state that is loaded decides whether the model has playable parts."""
    if any(name.startswith(f"{prefix}playable.") for name in state):
        model.playable = model.playable or Playable(len(model.instruments)).to(model.source_db)
    elif f"{prefix}source_db" in state:
        model.playable = None
