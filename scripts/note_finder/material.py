"""The training set: real notes played as melodies, and a synthetic voice, in rooms."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from timbre_torch import InputError, audio
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.features.pitch.spectra import RATE
from timbre_torch.progress import progress_bar
from timbre_torch.synthetic import recording
from timbre_torch.synthetic.performances.melodies import Performance, compose
from timbre_torch.synthetic.performances.sampler import play
from timbre_torch.synthetic.performances.samples import Sample, recorded_sample, synthetic_samples
from timbre_torch.synthetic.performances.singing import sing, speak
from timbre_torch.synthetic.random_curves import log_uniform

SECONDS = 6.0
HELD_OUT = "ixox"  # a flute, which the benchmark plays in halls
_LOWEST_NOTES, _LOWEST_SHARE = (21, 22), 0.35
STRUCK = {"banjo", "guitar", "harp", "marimba", "piano", "vibraphone", "xylophone"}
_KINDS = {
    "played": 0.28,
    "flute": 0.16,
    "synthetic": 0.1,
    "sung": 0.3,
    "speech": 0.07,
    "chords": 0.07,
    "noise": 0.02,
}


class Instrument(NamedTuple):
    """One collection's notes of one instrument."""

    name: str
    samples: list[Sample]

    def compass(self) -> tuple[float, float]:
        """The lowest and highest MIDI number that it can be retuned to."""
        pitches = [sample.midi for sample in self.samples]
        return max(21, min(pitches) - 2), min(108, max(pitches) + 2)


class Clip(NamedTuple):
    """A training example."""

    performance: Performance
    kind: str


def load_instruments(notes: Sequence[NoteClip]) -> list[Instrument]:
    """The instruments of one collection, with those notes whose pitch is sure."""
    samples = defaultdict(list)
    with progress_bar("reading", len(notes), "note") as bar:
        for note in notes:
            bar.update()
            try:
                sample = recorded_sample(*audio.read(note.path), struck=note.instrument in STRUCK)
            except InputError:
                continue
            if sample and (note.midi is None or abs(sample.midi - note.midi) < 0.7):
                samples[note.instrument].append(sample)
    return [Instrument(name, own) for name, own in samples.items() if len(own) >= 5]


def training_instruments(corpora: Path) -> list[Instrument]:
    """Philharmonia's, Iowa's, the libraries' and the demo's."""
    libraries = [
        path for path in sorted((corpora / "libraries").iterdir()) if path.name != HELD_OUT
    ]
    roots = [corpora / "philharmonia", corpora / "iowa", *libraries, None]
    return [each for root in roots for each in load_instruments(read_collection(root))]


def random_clip(seed: int, instruments: Sequence[Instrument]) -> Clip:
    """Six seconds of something, as it might have been recorded."""
    rng, count = np.random.default_rng(seed), round(SECONDS * RATE)
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    performance = _perform(rng, kind, instruments)
    hall_share = {"flute": 0.8, "played": 0.35}.get(kind, 0.12)
    sound = recording.in_random_room(rng, performance.waveform, hall_share)
    if kind == "sung" and rng.random() < 0.25:  # the accompaniment leaks from the headphones
        leak = recording.in_random_room(rng, _chords(rng, instruments).waveform, 0.3)
        sound = recording.mix_at_level(sound, leak, rng.uniform(-48, -22))
    if rng.random() < 0.2:
        sound = recording.mix_at_level(sound, recording.hum(rng, count), rng.uniform(-55, -28))
    sound = recording.through_microphone(rng, sound)
    if rng.random() < 0.9:
        loud = rng.random() < (0.3 if kind in ("sung", "speech") else 0.15)
        decibels = rng.uniform(-14, 2) if loud else rng.uniform(-60, -18)
        sound = recording.mix_at_level(sound, recording.background_noise(rng, count), decibels)
    return Clip(performance._replace(waveform=sound.astype(np.float32)), kind)


def _perform(rng: Generator, kind: str, instruments: Sequence[Instrument]) -> Performance:
    if kind == "speech":
        return speak(rng, SECONDS)
    if kind == "chords":
        return _chords(rng, instruments)
    if kind == "noise":
        sound = recording.background_noise(rng, round(SECONDS * RATE))
        return Performance(sound, np.full(round(100 * SECONDS), np.nan), [])
    if kind == "sung":
        lowest = rng.uniform(40, 62 if rng.random() < 0.9 else 70)
        notes = compose(rng, SECONDS, (lowest, lowest + 14), log_uniform(rng, 0.17, 0.7))
        return sing(rng, notes, SECONDS)
    if kind == "synthetic":
        # Few instruments reach the ends of the range, so these tones often do.
        compass = _LOWEST_NOTES if rng.random() < _LOWEST_SHARE else _random_range(rng)
        instrument = Instrument("synthetic", synthetic_samples(rng, compass))
    else:
        choice = [each for each in instruments if kind == "played" or each.name == kind]
        odds = np.sqrt([len(each.samples) for each in choice])
        instrument = choice[rng.choice(len(choice), p=odds / odds.sum())]
    beat = log_uniform(rng, 0.07, 0.35) if kind == "flute" else log_uniform(rng, 0.08, 1.3)
    notes = compose(rng, SECONDS, instrument.compass(), beat)
    if notes[0].midi < 40 and beat < 0.25:  # too few periods to have a pitch
        notes = compose(rng, SECONDS, instrument.compass(), 3 * beat)
    return play(rng, notes, instrument.samples, SECONDS, struck=instrument.name in STRUCK)


def _random_range(rng: Generator) -> tuple[float, float]:
    lowest = min(rng.uniform(20.5, 102), 92.5)
    return lowest, lowest + 16


def _chords(rng: Generator, instruments: Sequence[Instrument]) -> Performance:
    """Two to five parts, on one instrument or several, most of them in one rhythm."""
    beat, together = log_uniform(rng, 0.25, 2), rng.random() < 0.5
    lowest = rng.uniform(40, 62)
    bass = compose(rng, SECONDS, (lowest, lowest + 12), beat)
    parts: list[Performance] = []
    for number in range(rng.choice([2, 3, 3, 3, 4, 4, 5])):
        above = np.array([0, 4, 7, 15, 22][number]) + rng.integers(-1, 3, len(bass)) * bool(number)
        notes = [note._replace(midi=note.midi + up) for note, up in zip(bass, above, strict=True)]
        if number and rng.random() < 0.25:
            notes = compose(rng, SECONDS, (lowest + above[0], lowest + above[0] + 12), beat)
        if not (parts and together):
            middle = notes[0].midi
            playable = [e for e in instruments if e.compass()[0] < middle - 4 < e.compass()[1] - 12]
            instrument = playable[rng.integers(len(playable))]
            if rng.random() < 0.12:
                instrument = Instrument("synthetic", synthetic_samples(rng, (lowest, lowest + 34)))
        parts.append(
            play(rng, notes, instrument.samples, SECONDS, struck=instrument.name in STRUCK)
        )
    sound = sum(part.waveform * 10 ** (rng.uniform(-5, 0) / 20) for part in parts)
    return Performance(np.asarray(sound), parts[0].midi, parts[0].notes)
