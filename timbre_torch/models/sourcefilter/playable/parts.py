"""`Playable`: all that a model learns beyond its source and filter, in order to be played."""

import torch
from torch import Tensor, nn

from timbre_torch.features.bands import MAX_PARTIALS, TOP_HZ, interpolate, partial_ratios
from timbre_torch.features.vibrato import Variation
from timbre_torch.models.sourcefilter.controls import Controls
from timbre_torch.models.sourcefilter.playable.contour import Contour
from timbre_torch.models.sourcefilter.playable.spectrum import Spectrum, frame_coordinates
from timbre_torch.models.sourcefilter.playable.splines import Coordinates

__all__: list[str] = []

NUM_TAKES, _TAKE_STRIDE = 15, 4
PITCH_KNOTS = 7
USUAL_DB_BY_DYNAMIC = 28.0  # about General MIDI's, from piano to fortissimo
_SOFTEST = 1 / 8


class Playable(nn.Module):
    """The parts of `count` instruments. Each tensor has a first dimension of instruments."""

    pitch_range_hz: Tensor  # of the training notes
    top_hz: Tensor  # the highest frequency that their recordings had
    peak_db: Tensor  # (PITCH_KNOTS,): a note's loudest level, at the mean dynamic
    peak_db_by_dynamic: Tensor  # the slope
    root_inharmonicity: Tensor  # (PITCH_KNOTS,): √B, which is 0 but for stiff strings
    takes: Tensor  # (NUM_TAKES, fields): the `Variation` of some training notes

    def __init__(self, count: int) -> None:
        super().__init__()
        self.spectrum, self.contour = Spectrum(count), Contour(count)
        self.register_buffer("pitch_range_hz", torch.tensor([[27.5, 4186.0]] * count))
        self.register_buffer("top_hz", torch.full((count,), TOP_HZ))
        self.register_buffer("peak_db", torch.zeros(count, PITCH_KNOTS))
        self.register_buffer("peak_db_by_dynamic", torch.zeros(count))
        self.register_buffer("root_inharmonicity", torch.zeros(count, PITCH_KNOTS))
        self.register_buffer("takes", torch.zeros(count, NUM_TAKES, len(Variation._fields)))

    def by_pitch(self, knots: Tensor, index: Tensor, f0_hz: Tensor) -> Tensor:
        """The value (batch, time) of a curve with `knots` (instruments, PITCH_KNOTS)."""
        position = self._pitch_coordinate(index, f0_hz) * (PITCH_KNOTS - 1)
        return interpolate(knots[index], position)

    def coordinates(
        self, index: Tensor, f0_hz: Tensor, dynamic: Tensor, dynamic_range: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those of pitch and dynamic (batch, time), inside the model's ranges of training.

        The dynamic's runs from 0 at ppp to 1 at fff.
        """
        least, _, greatest = dynamic_range[index, :, None].unbind(1)
        dynamic = (dynamic.clamp(least, greatest) - _SOFTEST) / (1 - _SOFTEST)
        return self._pitch_coordinate(index, f0_hz), dynamic

    def frame_coordinates(
        self, index: Tensor, controls: Controls, dynamic_range: Tensor
    ) -> Coordinates:
        """Where frames lie on the spectrum's axes, given the model's `dynamic_range`."""
        pitch, dynamic = self.coordinates(index, controls.f0_hz, controls.dynamic, dynamic_range)
        return frame_coordinates(controls, pitch, dynamic)

    def partials_hz(self, index: Tensor, f0_hz: Tensor) -> Tensor:
        """(batch, time, partials): as many as lie under `top_hz` in any frame."""
        inharmonicity = self.by_pitch(self.root_inharmonicity, index, f0_hz).square()
        with torch.no_grad():
            # The number k at which k² (1 + B k²) = (1 + B) (top / f0)².
            reach = (1 + inharmonicity) * (self.top_hz[index, None] / f0_hz).square()
            highest = (2 * reach / (1 + (1 + 4 * inharmonicity * reach).sqrt())).sqrt()
        count = min(int(highest.max()) + 1, MAX_PARTIALS)
        return f0_hz[..., None] * partial_ratios(inharmonicity, count)

    def draw_variation(self, index: Tensor, seeds: Tensor) -> Variation:
        """For each seed, the variation (batch, 1) of one training note."""
        # Seed 0 is the middle one, and the following seeds visit all others before it returns.
        drawn = (NUM_TAKES // 2 + _TAKE_STRIDE * seeds) % NUM_TAKES
        return Variation(*self.takes[index, drawn, :, None].unbind(1))

    def _pitch_coordinate(self, index: Tensor, f0_hz: Tensor) -> Tensor:
        """Where `f0_hz` (batch, time) lies in the range of training, from 0 to 1."""
        lowest, highest = self.pitch_range_hz[index, :, None].log2().unbind(1)
        return ((f0_hz.log2() - lowest) / (highest - lowest).clamp_min(1)).clamp(0, 1)
