"""Playing the pitch and loudness of a recording on an instrument."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.pitch.tracker import decode_voicing, prepare_batch
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.pipelines.playing.tune import PlayOptions, frame_seconds
from timbre_torch.pipelines.transcription.note_finder import analyse_frames, decode_notes

__all__: list[str] = []

_FADE_FRAMES = 3  # before and after each stretch that has a pitch
_SAME_ONSET_FRAMES = 15  # a note's onset, and the start of its pitch a little before
_DYNAMIC_PER_DB = 1 / 40
_RANGE_DB = 60  # under the loudest frame


class PerformanceControls(NamedTuple):
    """A recording's pitch, level and onsets every 10 ms: (time,) each."""

    midi: Tensor
    """Held through the frames that have no pitch."""
    level_db: Tensor
    """Against a full-scale sinusoid. It fades to -inf where there is no pitch."""
    onsets: Tensor
    seconds: float
    warning: str | None

    def transpose(self, semitones: float) -> "PerformanceControls":
        """The same, that much higher."""
        return self._replace(midi=self.midi + semitones)

    def sounding_midi(self) -> Tensor:
        """The pitches (frames,) of the frames that sound."""
        return self.midi[self.level_db.isfinite()]


@torch.no_grad()
def extract_controls(waveform: Tensor, sample_rate: int) -> PerformanceControls:
    """The curves and onsets of a solo recording (samples,)."""
    batch, counts = prepare_batch(waveform, sample_rate, None)
    evidence = analyse_frames(batch, counts)
    ((notes, warning, _),) = decode_notes(evidence, counts)
    power = F.avg_pool1d(evidence.power, 3, stride=1, padding=1)[0]
    pitched = decode_voicing(evidence.voicing, counts)[0]
    onsets = torch.zeros_like(pitched)
    for note in notes:
        start = min(round(note.start / HOP_SECONDS), len(onsets) - 1)
        pitched[start : round(note.end / HOP_SECONDS)] = onsets[start] = True
    pitched &= power > power.max() * 10 ** (-_RANGE_DB / 10)

    gate = _gate(pitched)
    gate[-1] = 0  # a recording may stop in the middle of a note
    entries = (gate > 0) & (F.pad(gate, (1, -1)) == 0)
    frame = torch.arange(len(gate), device=gate.device)
    since_entry = frame - (frame * entries).cummax(0).values
    onsets = entries | (onsets & (since_entry > _SAME_ONSET_FRAMES))
    level_db = 10 * (2 * power * gate.square()).log10()
    midi = evidence.midi[0, _nearest_true(pitched)]
    return PerformanceControls(midi, level_db, onsets, len(waveform) / sample_rate, warning)


@torch.no_grad()
def play_performance(
    model: SourceFilterModel,
    name: str,
    performance: PerformanceControls,
    dynamic: float | None,
    rate: int,
    options: PlayOptions,
) -> Tensor:
    """The sound (samples,) on the CPU, as long as the recording. Its median note has `dynamic`."""
    if dynamic is None:
        dynamic = model.dynamic_range[model.instruments.index(name), 1].item()
    level_db, note = performance.level_db, performance.onsets.cumsum(0)
    peak_db = level_db.new_full((int(note[-1]) + 1,), -torch.inf)
    peak_db = peak_db.scatter_reduce(0, note, level_db, "amax")[note]
    median_db = peak_db[level_db.isfinite()].quantile(0.5)
    dynamics = dynamic + _DYNAMIC_PER_DB * (peak_db - median_db)

    # At some sample rates our frames are not quite 10 ms apart.
    ratio = frame_seconds(rate) / HOP_SECONDS
    position = torch.arange(int(len(note) / ratio) + 1, dtype=torch.float64) * ratio
    frame = position.round().long().clamp_max(len(note) - 1).to(note.device)
    onsets = F.pad(note[frame].diff() > 0, (1, 0))
    curves = midi_to_hz(performance.midi), level_db, dynamics
    f0_hz, level_db, dynamics = (curve[frame] for curve in curves)
    keywords: dict[str, Any] = options.for_render(rate) | {"seed": options.seed}
    sound = model.render(name, f0_hz, level_db, dynamic=dynamics, onsets=onsets, **keywords)
    return sound[: round(performance.seconds * rate)].cpu()


def _gate(pitched: Tensor) -> Tensor:
    """A gain that is 1 in the `pitched` frames, and falls to 0 around them."""
    frame = torch.arange(len(pitched), device=pitched.device)
    distance = (frame - _nearest_true(pitched)).abs()
    return (1 - distance / (_FADE_FRAMES + 1)).clamp_min(0) * pitched.any()


def _nearest_true(mask: Tensor) -> Tensor:
    """For each frame, the nearest at which `mask` is true; itself if there is none."""
    frame, true = torch.arange(len(mask), device=mask.device), mask.nonzero()[:, 0]
    if not len(true):
        return frame
    return true[torch.bucketize(2 * frame, true[:-1] + true[1:])]
