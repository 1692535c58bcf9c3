"""Playing one note, or a tune of many that may overlap."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from timbre_torch.audio.stft import hop_samples
from timbre_torch.features.envelope import true_span
from timbre_torch.features.full_band import HOP_SECONDS
from timbre_torch.features.pitch import hz_to_midi, midi_to_hz
from timbre_torch.formats.midi_tune import TuneNote
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.note_event import NoteEvent

__all__: list[str] = []

# A note of this dynamic in the middle of the range has this level, on every instrument.
_REFERENCE_DYNAMIC, _REFERENCE_DB = 100 / 128, -16.0
_AUDIBLE_DB = 70  # under its peak, a ringing note is let go
_BATCH_FRAMES, _LENGTH_RATIO, _PITCH_RANGE = 4096, 1.4, 12  # of notes that are rendered together
_REPEAT_OVERLAP_SECONDS = 0.03
_SEEDS_PER_TUNE = 1_000_003
_NOTE_PEAK, _MAX_PEAK = 0.5, 0.89
_FAR_SEMITONES, _MAX_FAR_SHARE = 7, 0.1  # outside the range of training


class PlayOptions(NamedTuple):
    """The options of `note_curves` and `render` that all notes share."""

    seed: int = 0
    vibrato_cents: float | None = None
    vibrato_hz: float | None = None
    drift: float = 1.0
    noise: float = 1.0

    def for_curves(self) -> dict[str, Any]:
        """The keywords of `note_curves`, but for the seed."""
        return {name: getattr(self, name) for name in ("vibrato_cents", "vibrato_hz", "drift")}

    def for_render(self, sample_rate: int) -> dict[str, Any]:
        """The keywords of `render`, but for the seed."""
        return {"sample_rate": sample_rate, "drift": self.drift, "noise": self.noise}


class OutOfRange(NamedTuple):
    """An instrument's range of training in MIDI, and the share of pitches far outside it."""

    lowest: int
    highest: int
    share: float


@torch.no_grad()
def play_note(
    model: SourceFilterModel,
    name: str,
    f0_hz: float,
    seconds: float,
    dynamic: float | None,
    rate: int,
    options: PlayOptions,
) -> Tensor:
    """The sound (samples,) on the CPU, which ends after `seconds`."""
    duration = seconds * HOP_SECONDS / frame_seconds(rate)
    shared: dict[str, Any] = {"dynamic": dynamic, "seed": options.seed}
    curves = model.note_curves(name, f0_hz, duration, **shared, **options.for_curves())
    return model.render(name, *curves, **(shared | options.for_render(rate)))[0].cpu()


@torch.no_grad()
def play_tune(
    model: SourceFilterModel, name: str, notes: Sequence[TuneNote], rate: int, options: PlayOptions
) -> Tensor:
    """The sound (samples,) on the CPU, which may pass full scale. Only it grows with the tune."""
    events = [note.event for note in notes]
    seconds = _sounding_seconds(model, model.instruments.index(name), events)
    end = max(event.start + length for event, length in zip(events, seconds, strict=True))
    waveform = torch.zeros(round((end + 3 * HOP_SECONDS) * rate))
    gain_db = _REFERENCE_DB - _reference_level_db(model, name)
    for rows in _batches(events, seconds):
        own, lengths = [notes[row] for row in rows], [seconds[row] for row in rows]
        seeds = (options.seed * _SEEDS_PER_TUNE + torch.tensor(rows)).to(model.source_db.device)
        sounds = _render_notes(model, name, own, lengths, gain_db, rate, seeds, options)
        for note, sound in zip(own, sounds.cpu(), strict=True):
            span = waveform[round(note.event.start * rate) :][: len(sound)]
            span += sound[: len(span)]
    return waveform


def transpose_notes(notes: Sequence[TuneNote], semitones: float) -> list[TuneNote]:
    """The notes, that much higher."""
    return [x._replace(event=x.event._replace(midi=x.event.midi + semitones)) for x in notes]


def scale_peak(waveform: Tensor, *, is_single_note: bool) -> None:
    """In place: normalise a single note, and turn anything else down only if it might clip."""
    peak = torch.linalg.vector_norm(waveform, torch.inf).item()
    if is_single_note or peak > _MAX_PEAK:
        waveform *= (_NOTE_PEAK if is_single_note else _MAX_PEAK) / max(peak, 1e-30)


def frame_seconds(rate: int) -> float:
    """How far apart the frames of `render` truly are."""
    return hop_samples(HOP_SECONDS, rate) / rate


def key_range(model: SourceFilterModel, name: str) -> tuple[float, float]:
    """The lowest and highest pitch of training in MIDI, or a piano's if the model lacks them."""
    if model.playable is None:
        return 21, 108
    lowest, highest = model.playable.pitch_range_hz[model.instruments.index(name)].tolist()
    return hz_to_midi(lowest), hz_to_midi(highest)


def out_of_range(model: SourceFilterModel, name: str, keys: Sequence[float]) -> OutOfRange | None:
    """None, unless so many of the MIDI `keys` lie far outside the range that it needs a warning."""
    if model.playable is None:
        return None
    lowest, highest = map(round, key_range(model, name))
    far = sum(not lowest - _FAR_SEMITONES <= key <= highest + _FAR_SEMITONES for key in keys)
    is_many = far > _MAX_FAR_SHARE * len(keys)
    return OutOfRange(lowest, highest, far / len(keys)) if is_many else None


def _sounding_seconds(
    model: SourceFilterModel, instrument: int, notes: Sequence[NoteEvent]
) -> list[float]:
    """How long each of the `notes`, which are in order, sounds with its release."""
    if model.playable is None:
        release = min(2 * max(float(model.contour[instrument, 2]), 2 * HOP_SECONDS), 0.4)
    else:
        release = float(model.playable.contour.release_seconds[instrument])
    struck = bool(model._struck[instrument])
    seconds = []
    next_start: dict[float, float] = {}
    for note in reversed(notes):
        held = note.end - note.start
        length = held + min(release, 0.05 + held / 2)  # or short notes would blur a run
        # A held note that is repeated must be over by then, or the two would sound as one.
        repeat = next_start.get(note.midi, math.inf) - note.start
        if not struck and repeat > held / 2 and repeat > held - _REPEAT_OVERLAP_SECONDS:
            length = min(length, repeat + _REPEAT_OVERLAP_SECONDS)
        seconds.append(length)
        next_start[note.midi] = note.start
    return seconds[::-1]


def _reference_level_db(model: SourceFilterModel, name: str) -> float:
    f0_hz, dynamic = midi_to_hz(sum(key_range(model, name)) / 2), _REFERENCE_DYNAMIC
    curves = model.note_curves(name, f0_hz, 1.0, dynamic=dynamic, vibrato_cents=0, drift=0)
    return curves.level_db.max().item()


def _batches(notes: Sequence[NoteEvent], seconds: Sequence[float]) -> Iterator[list[int]]:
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


def _render_notes(
    model: SourceFilterModel,
    name: str,
    notes: Sequence[TuneNote],
    seconds: Sequence[float],
    gain_db: float,
    rate: int,
    seeds: Tensor,
    options: PlayOptions,
) -> Tensor:
    """(notes, samples), each from its own start."""
    like, step = model.source_db, frame_seconds(rate)
    pitch_hz = midi_to_hz(like.new_tensor([note.event.midi for note in notes]))
    durations = like.new_tensor(seconds) * HOP_SECONDS / step
    shared: dict[str, Any] = {"dynamic": like.new_tensor([x.dynamic for x in notes]), "seed": seeds}
    curves = model.note_curves(name, pitch_hz, durations, **shared, **options.for_curves())
    level_db = curves.level_db
    lengths = true_span(level_db > level_db.amax(1, keepdim=True) - _AUDIBLE_DB)[1] + 1
    frames = int(lengths.max())

    # Once a key is up, the controllers belong to the next note.
    bend, gain = np.empty((2, len(notes), frames))
    for row, note in enumerate(notes):
        start, end = note.event.start, note.event.end
        time = np.minimum(start + step * np.arange(frames), max(start, end - 1e-6))
        bend[row], gain[row] = note.bend_semitones.at(time), note.gain_db.at(time)
    f0_hz = curves.f0_hz[:, :frames] * like.new_tensor(2 ** (bend / 12))
    level_db, fader_db = level_db[:, :frames], like.new_tensor(gain + gain_db)
    keywords = shared | options.for_render(rate)
    return model.render(name, f0_hz, level_db, lengths, gain_db=fader_db, **keywords)
