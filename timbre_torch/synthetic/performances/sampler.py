"""A sampler that plays a melody with attacks, slurs, tonguing, vibrato and ringing notes."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from timbre_torch.audio.stft import fast_fft_size
from timbre_torch.features.pitch import midi_to_hz
from timbre_torch.features.pitch.spectra import RATE
from timbre_torch.note_event import NoteEvent
from timbre_torch.synthetic.performances.melodies import (
    CONTROL_RATE,
    Performance,
    at_audio_rate,
    at_frame_rate,
    control_times,
    pitch_curve,
)
from timbre_torch.synthetic.performances.samples import SAMPLE_RATE, Sample
from timbre_torch.synthetic.random_curves import log_uniform, smooth_noise, smooth_step

__all__: list[str] = []

_MAX_BEND = 4.5  # semitones from its first note to which one sample is retuned
_MAX_GROUP_SECONDS = 1.6
_SWELL_DB = 9


class _Style(NamedTuple):
    """How one performance is played."""

    legato: float
    """The share of joins that are slurred."""
    staccato: float
    """The share of the other notes that are cut short."""
    slide_seconds: float
    vibrato_semitones: float
    unsteadiness: float
    release_seconds: float
    accent_db: float
    dullness: float = 0
    """The share of the upper harmonics that is lost between two notes."""
    scratch: float = 0
    """The amplitude of noise there."""
    roughness: float = 0
    """The semitones by which the pitch flutters there."""
    swell: float = 0
    """The share of each note that its level takes to rise, and to fall."""


def play(
    rng: Generator,
    notes: Sequence[NoteEvent],
    samples: Sequence[Sample],
    seconds: float,
    *,
    struck: bool,
) -> Performance:
    """Play `notes` on one instrument's `samples`. `struck` notes cannot be slurred, and ring on."""
    style = _random_style(rng, struck)
    waveform = np.zeros(round(seconds * RATE), np.float32)
    midi, played = np.full(len(control_times(seconds)), np.nan), []
    slurred_in = False
    groups = list(_group_slurs(rng, notes, style))
    for group, following in zip(groups, [*groups[1:], None], strict=False):
        last = group[-1]
        joined = following is not None and following[0].start - last.end < 0.01
        slurred_out = False
        if following is not None and joined:
            repeated = abs(following[0].midi - last.midi) < 0.7
            slurred_out = not repeated and rng.random() < style.legato
            if not slurred_out and not struck:
                group[-1] = _shorten(rng, last, style)
        release = rng.uniform(0.01, 0.05) if slurred_out else style.release_seconds
        played += _play_group(rng, group, samples, style, slurred_in, release, waveform, midi)
        slurred_in = slurred_out
    return Performance(waveform, at_frame_rate(midi, len(waveform)), played)


def _random_style(rng: Generator, struck: bool) -> _Style:
    accent_db = rng.uniform(1, 4.5)
    if struck:
        return _Style(0, 0, 0.01, 0, 0, log_uniform(rng, 0.04, 0.9), accent_db)
    return _Style(
        legato=rng.uniform(0, 0.95),
        staccato=rng.random() ** 3,
        slide_seconds=log_uniform(rng, 0.008, 0.05 if rng.random() < 0.8 else 0.15),
        vibrato_semitones=rng.choice([0, log_uniform(rng, 0.08, 0.7)]),
        unsteadiness=log_uniform(rng, 0.03, 0.5),
        release_seconds=log_uniform(rng, 0.02, 0.15),
        accent_db=accent_db,
        dullness=min(1, rng.uniform(0, 1.6)),
        scratch=log_uniform(rng, 0.01, 0.7),
        roughness=log_uniform(rng, 0.03, 1),
        swell=rng.choice([0, rng.uniform(0.1, 0.5)]),
    )


def _group_slurs(
    rng: Generator, notes: Sequence[NoteEvent], style: _Style
) -> Iterator[list[NoteEvent]]:
    """Runs of notes that one sample plays, so that the timbre does not change at their joins."""
    group: list[NoteEvent] = []
    for note in notes:
        if group:
            near = abs(note.midi - group[0].midi) < _MAX_BEND
            fits = note.end - group[0].start < _MAX_GROUP_SECONDS
            joined = note.start - group[-1].end < 0.01
            if not (near and fits and joined and rng.random() < 0.6 * style.legato):
                yield group
                group = []
        group.append(note)
    if group:
        yield group


def _shorten(rng: Generator, note: NoteEvent, style: _Style) -> NoteEvent:
    """`note`, ended early enough for the next one's attack."""
    duration = note.end - note.start
    is_staccato = rng.random() < style.staccato
    gap = rng.uniform(0.2, 0.6) * duration if is_staccato else rng.uniform(0, 0.05)
    return note._replace(end=max(note.end - gap, note.start + min(duration, 0.05)))


def _pick_sample(rng: Generator, samples: Sequence[Sample], midi: float, seconds: float) -> Sample:
    """A sample near `midi` that lasts `seconds`, as far as there is one."""
    costs = [abs(s.midi - midi) + 15 * max(0, seconds - (s.end - s.onset)) for s in samples]
    return samples[int(np.argmin(costs + rng.uniform(0, 2.5, len(samples))))]


def _play_group(
    rng: Generator,
    notes: list[NoteEvent],
    samples: Sequence[Sample],
    style: _Style,
    slurred_in: bool,
    release: float,
    waveform: np.ndarray,
    midi: np.ndarray,
) -> list[NoteEvent]:
    """Add one sample's `notes` to `waveform` and to the curve `midi`. Returns them as played."""
    start, end = notes[0].start, notes[-1].end
    skipped = rng.uniform(0.06, 0.25) if slurred_in else 0  # a slurred note has no attack
    sample = _pick_sample(rng, samples, notes[0].midi, end - start + skipped)
    skipped = min(skipped, (sample.end - sample.onset) / 3)
    points = np.arange(max(0, int((start - 0.03) * CONTROL_RATE)), (end + release) * CONTROL_RATE)
    points = points[points < len(midi)].astype(int)
    times = points / CONTROL_RATE
    curve = pitch_curve(
        rng,
        notes,
        times,
        slide_seconds=style.slide_seconds,
        vibrato_semitones=style.vibrato_semitones,
        unsteadiness=style.unsteadiness,
    )
    joins = _join_bumps(rng, notes, times)
    curve += style.roughness * sum(joins) * smooth_noise(rng, times, log_uniform(rng, 15, 100))

    # Where each point falls in the sample, in seconds.
    place = (2 ** ((curve - sample.midi) / 12)).cumsum() / CONTROL_RATE
    place += sample.onset + skipped - np.interp(start, times, place)
    end = min(end, float(np.interp(sample.end, place, times)))
    gain = _gain_curve(rng, notes, times, joins, style)
    gain *= 1 - smooth_step((times - end) / release + 0.1)
    if slurred_in:
        gain *= smooth_step((times - start) / log_uniform(rng, 0.01, 0.09) + 0.35)
        gain /= max(0.4, np.interp(sample.onset + skipped, _level_times(sample), sample.level))

    first = points[0] * RATE // CONTROL_RATE
    count = min((len(points) - 1) * RATE // CONTROL_RATE, len(waveform) - first)
    index = at_audio_rate(place, count) * SAMPLE_RATE
    sound = np.interp(index, np.arange(len(sample.waveform)), sample.waveform, 0, 0)
    sound = _add_articulation(rng, sound, midi_to_hz(curve.mean()), joins, style)
    waveform[first : first + count] += sound * at_audio_rate(gain, count)
    curve += np.interp(place, _level_times(sample), sample.deviation)
    sounding = (times >= start - 0.005) & (times < end + min(0.3 * release, 0.1))
    midi[points[sounding]] = curve[sounding]
    return [note._replace(end=min(note.end, end)) for note in notes if note.start < end - 0.035]


def _level_times(sample: Sample) -> np.ndarray:
    return np.arange(len(sample.level)) / CONTROL_RATE


def _join_bumps(rng: Generator, notes: list[NoteEvent], times: np.ndarray) -> np.ndarray:
    """(notes + 1, time): a bump from 0 to 1 at each note's start, and at the last one's end."""
    bumps, fade = [], 0.05
    for start, end in [*(note[:2] for note in notes), (notes[-1].end, np.inf)]:
        age, rise = times - start, min(log_uniform(rng, 0.02, 0.12), 0.5 * (end - start))
        bumps.append(smooth_step(age / fade + 1) - smooth_step(age / rise))
        fade = min(rng.uniform(0.02, 0.09), 0.5 * (end - start))
    return np.array(bumps)


def _gain_curve(
    rng: Generator, notes: list[NoteEvent], times: np.ndarray, joins: np.ndarray, style: _Style
) -> np.ndarray:
    """An accent, swells, and a dip where the tongue or the bow parts two notes."""
    decibels = rng.normal(0, style.accent_db) + rng.uniform(0, 2.5) * smooth_noise(rng, times, 2)
    if style.vibrato_semitones:
        decibels += rng.uniform(0, 2.5) * np.sin(2 * np.pi * rng.uniform(4, 7) * times)
    for (before, note), join in zip(pairwise(notes), joins[1:], strict=False):
        repeated = abs(note.midi - before.midi) < 0.7
        decibels -= join * (rng.uniform(6, 26) if repeated else rng.uniform(0, 4) ** 2)
    for start, end, *_ in notes if style.swell else ():
        edge = min(style.swell * (end - start), 0.12)
        full = smooth_step((times - start) / edge) * smooth_step((end - times) / (1.5 * edge))
        decibels += _SWELL_DB * (full - 1 / len(notes))
    return 10 ** (decibels / 20)


def _add_articulation(
    rng: Generator, sound: np.ndarray, f0_hz: float, joins: np.ndarray, style: _Style
) -> np.ndarray:
    """`sound` with its upper harmonics lost at the `joins`, and with a scratch or a click there."""
    size = fast_fft_size(len(sound))
    hz, spectrum = np.fft.rfftfreq(size, 1 / RATE), np.fft.rfft(sound, size)
    upper = np.fft.irfft(spectrum * smooth_step(hz / f0_hz / rng.uniform(1, 4) - 0.9), size)
    scattered = abs(spectrum) ** 0.3 * np.exp(2j * np.pi * rng.random(len(hz)))
    scratch = np.fft.irfft(scattered / (1 + hz / log_uniform(rng, 300, 5000)), size)
    scratch *= style.scratch * sound.std() / max(scratch.std(), 1e-12)
    dull = style.dullness * rng.uniform(0.7, 1.2, len(joins)) @ joins
    rough = rng.random(len(joins)) @ joins
    dull, rough = (at_audio_rate(curve.clip(0, 1), len(sound)) for curve in (dull, rough))
    return sound - dull * upper[: len(sound)] + rough * scratch[: len(sound)]
