"""Playing one note, or a tune of many that may overlap."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from timbre_torch.features.envelope import true_span
from timbre_torch.features.frames import hop_samples
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.features.pitch import hz_to_midi, midi_to_hz
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.models.sourcefilter.typical_note import release_seconds

__all__: list[str] = []

# A note of this dynamic in the middle of the range has this level, on every instrument.
_REFERENCE_DYNAMIC, _REFERENCE_DB = 100 / 128, -16.0
_AUDIBLE_DB = 70  # under its peak, a ringing note is let go
_BATCH_FRAMES, _LENGTH_RATIO, _PITCH_RANGE = 4096, 1.4, 12  # of notes that are rendered together
_REPEAT_OVERLAP_SECONDS = 0.03
_SEEDS_A_TUNE = 1_000_003


class Controller(NamedTuple):
    """A value that holds from each of the rising `seconds` until the next."""

    seconds: np.ndarray
    values: np.ndarray

    def at(self, seconds: np.ndarray) -> np.ndarray:
        """The value at each time."""
        return self.values[np.searchsorted(self.seconds, seconds, side="right") - 1]


class TuneNote(NamedTuple):
    """A key that is down, or held by the pedal, from `start` to `end` in seconds."""

    start: float
    end: float
    midi: float
    dynamic: float
    bend_semitones: Controller
    gain_db: Controller


class Manner(NamedTuple):
    """The options of `note_curves` and `render` that all notes share."""

    seed: int = 0
    vibrato_cents: float | None = None
    vibrato_hz: float | None = None
    drift: float = 1.0
    noise: float = 1.0


@torch.no_grad()
def play_note(
    model: SourceFilterModel,
    name: str,
    f0_hz: float,
    seconds: float,
    dynamic: float | None,
    rate: int,
    manner: Manner,
) -> Tensor:
    """The sound (samples,) on the CPU, which ends after `seconds`."""
    like = model.source_db
    shared: dict[str, Any] = {"seed": manner.seed, "drift": manner.drift}
    shared["dynamic"] = None if dynamic is None else like.new_tensor([dynamic])
    curves = model.note_curves(
        name,
        like.new_tensor([f0_hz]),
        seconds * HOP_SECONDS / frame_seconds(rate),
        vibrato_cents=manner.vibrato_cents,
        vibrato_hz=manner.vibrato_hz,
        **shared,
    )
    return model.render(name, *curves, sample_rate=rate, noise=manner.noise, **shared)[0].cpu()


@torch.no_grad()
def play_tune(
    model: SourceFilterModel, name: str, notes: Sequence[TuneNote], rate: int, manner: Manner
) -> Tensor:
    """The sound (samples,) on the CPU, which may pass full scale. Only it grows with the tune."""
    seconds = _lengths(model, model.instruments.index(name), notes)
    end = max(note.start + length for note, length in zip(notes, seconds, strict=True))
    waveform = torch.zeros(round((end + 3 * HOP_SECONDS) * rate))
    gain_db = _REFERENCE_DB - _reference_level_db(model, name)
    for rows in _batches(notes, seconds):
        own, lengths = [notes[row] for row in rows], [seconds[row] for row in rows]
        seeds = (manner.seed * _SEEDS_A_TUNE + torch.tensor(rows)).to(model.source_db.device)
        sounds = _sounds(model, name, own, lengths, gain_db, rate, seeds, manner)
        for note, sound in zip(own, sounds.cpu(), strict=True):
            place = waveform[round(note.start * rate) :][: len(sound)]
            place += sound[: len(place)]
    return waveform


def frame_seconds(rate: int) -> float:
    """How far apart the frames of `render` truly are."""
    return hop_samples(HOP_SECONDS, rate) / rate


def key_range(model: SourceFilterModel, name: str) -> tuple[float, float]:
    """The lowest and highest pitch of training in MIDI, or a piano's if the model lacks them."""
    if model.playable is None:
        return 21, 108
    lowest, highest = model.playable.pitch_range_hz[model.instruments.index(name)].tolist()
    return hz_to_midi(lowest), hz_to_midi(highest)


def _lengths(model: SourceFilterModel, instrument: int, notes: Sequence[TuneNote]) -> list[float]:
    """How long each of the `notes`, which are in order, sounds with its release."""
    release, is_struck = release_seconds(model, instrument), bool(model._struck()[instrument])
    seconds = []
    next_start: dict[float, float] = {}
    for note in reversed(notes):
        held = note.end - note.start
        length = held + min(release, 0.05 + held / 2)  # or short notes would blur a run
        # A held note that is repeated must be over by then, or the two would sound as one.
        again = next_start.get(note.midi, math.inf) - note.start
        if not is_struck and again > held / 2 and again > held - _REPEAT_OVERLAP_SECONDS:
            length = min(length, again + _REPEAT_OVERLAP_SECONDS)
        seconds.append(length)
        next_start[note.midi] = note.start
    return seconds[::-1]


def _reference_level_db(model: SourceFilterModel, name: str) -> float:
    like = model.source_db
    f0_hz = like.new_tensor([midi_to_hz(sum(key_range(model, name)) / 2)])
    dynamic = like.new_tensor([_REFERENCE_DYNAMIC])
    curves = model.note_curves(name, f0_hz, 1.0, dynamic=dynamic, vibrato_cents=0, drift=0)
    return curves.level_db.max().item()


def _batches(notes: Sequence[TuneNote], seconds: Sequence[float]) -> Iterator[list[int]]:
    """The numbers of notes of like pitch and length, which waste little work on padding."""
    register = [note.midi // _PITCH_RANGE for note in notes]
    batch: list[int] = []
    for row in sorted(range(len(notes)), key=lambda row: (register[row], seconds[row])):
        if batch:
            is_alike = register[row] == register[batch[0]]
            is_alike &= seconds[row] <= _LENGTH_RATIO * seconds[batch[0]] + 0.1
            if not is_alike or (len(batch) + 1) * seconds[row] > _BATCH_FRAMES * HOP_SECONDS:
                yield batch
                batch = []
        batch.append(row)
    yield batch


def _sounds(
    model: SourceFilterModel,
    name: str,
    notes: Sequence[TuneNote],
    seconds: Sequence[float],
    gain_db: float,
    rate: int,
    seeds: Tensor,
    manner: Manner,
) -> Tensor:
    """(notes, samples), each from its own start."""
    like, step = model.source_db, frame_seconds(rate)
    dynamic = like.new_tensor([note.dynamic for note in notes])
    f0_hz, level_db, _ = model.note_curves(
        name,
        midi_to_hz(like.new_tensor([note.midi for note in notes])),
        like.new_tensor(seconds) * HOP_SECONDS / step,
        dynamic=dynamic,
        seed=seeds,
        vibrato_cents=manner.vibrato_cents,
        vibrato_hz=manner.vibrato_hz,
        drift=manner.drift,
    )
    lengths = true_span(level_db > level_db.amax(1, keepdim=True) - _AUDIBLE_DB)[1] + 1
    frames = int(lengths.max())

    # Once a key is up, the controllers belong to the next note.
    bend, gain = np.empty((2, len(notes), frames))
    for row, note in enumerate(notes):
        time = np.minimum(note.start + step * np.arange(frames), max(note.start, note.end - 1e-6))
        bend[row], gain[row] = note.bend_semitones.at(time), note.gain_db.at(time)
    return model.render(
        name,
        f0_hz[:, :frames] * like.new_tensor(2 ** (bend / 12)),
        level_db[:, :frames],
        lengths,
        gain_db=like.new_tensor(gain + gain_db),
        dynamic=dynamic,
        sample_rate=rate,
        seed=seeds,
        drift=manner.drift,
        noise=manner.noise,
    )
