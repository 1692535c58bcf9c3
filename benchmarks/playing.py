"""The figures of docs/evaluation/play.md.

python -m benchmarks.playing [distance solo speed imitation]
"""

import argparse
import math
import random
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import mido
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from benchmarks.command import corpora, measure, run
from timbre_torch import audio, pretrained
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.features import note_pitch, yin
from timbre_torch.features.mel_distance import mel_distance_db, onset_mel_levels, trim_note
from timbre_torch.features.pitch import hz_to_midi, midi_to_hz
from timbre_torch.formats.midi_tune import read_tune
from timbre_torch.models import InstrumentRecognizer, SourceFilterModel, track_pitch
from timbre_torch.models.storage import load_as
from timbre_torch.pipelines.playing.imitation import extract_controls, play_performance
from timbre_torch.pipelines.playing.tune import PlayOptions, key_range, play_note, play_tune
from timbre_torch.tasks.sourcefilter.resynthesis_metrics import fade_out, retune, sample_cost

RATE = 44100


class RecordedNote(NamedTuple):
    """A trimmed note at `RATE`, with what `play` and the sampler are told of it."""

    waveform: Tensor
    midi: float
    dynamic: float | None


def sampler_sound(
    note: RecordedNote, train: Sequence[RecordedNote], *, knows_length: bool
) -> Tensor:
    """The sampler's sound. If it knows the length, half or double that counts as a semitone."""

    def cost(other: RecordedNote) -> float:
        misfit = abs(math.log2(len(other.waveform) / len(note.waveform))) if knows_length else 0
        return sample_cost(other.midi - note.midi, other.dynamic, note.dynamic) + misfit

    sample = min(train, key=cost)
    sound = retune(sample.waveform, RATE, note.midi - sample.midi, RATE)
    return fade_out(sound, RATE, len(note.waveform)) if knows_length else sound


def distances(
    model: SourceFilterModel,
    name: str,
    train: Sequence[RecordedNote],
    test: Sequence[RecordedNote],
    *,
    knows_length: bool = False,
) -> list[tuple[float, float]]:
    """For each test note, how far `play` and the sampler are from it."""
    rows = []
    for note in test:
        seconds, f0_hz = len(note.waveform) / RATE, midi_to_hz(note.midi)
        played = play_note(model, name, f0_hz, seconds, note.dynamic, RATE, PlayOptions())
        sampled = sampler_sound(note, train, knows_length=knows_length)
        real, own, other = (onset_mel_levels(x, RATE) for x in (note.waveform, played, sampled))
        rows.append((mel_distance_db(real, own), mel_distance_db(real, other)))
    return rows


def show(label: str, rows: Sequence[tuple[float, float]]) -> None:
    """Print the mean distances and their ratio."""
    play, sampler = (fmean(column) for column in zip(*rows, strict=True))
    print(f"{label}: {len(rows)} notes, {play:.2f} / {sampler:.2f} dB = {play / sampler:.3f}")


def default_model(folder: Path, collection: str) -> SourceFilterModel:
    """The default run on a collection."""
    if not (folder / collection).exists():
        result = run("train", folder / collection, f"data.root={corpora() / collection}")
        print(f"{collection}: {result.cost()}; partials {result.metrics['test/rms_db']:.2f} dB off")
    return load_as(folder / collection, SourceFilterModel, "")


def distance(folder: Path) -> None:
    """On the test pitches. The trombone's names are often an octave off, and `025` too short."""
    for collection in ("philharmonia", "iowa"):
        model, all_rows, strict = default_model(folder, collection), [], []
        notes = [x for x in read_collection(corpora() / collection) if "_025_" not in x.name]
        for name in sorted(set(model.instruments) - {"trombone"}):
            splits = defaultdict(list)
            for note in (note for note in notes if note.instrument == name):
                waveform = trim_note(audio.read(note.path, RATE)[0], RATE)
                splits[note.split].append(RecordedNote(waveform, note.midi or 0, note.dynamic))
            all_rows += (rows := distances(model, name, splits["train"], splits["test"]))
            show(f"{collection} {name}", rows)
            train, test = (
                [*map(with_measured_pitch, splits[split])] for split in ("train", "test")
            )
            strict += (rows := distances(model, name, train, test, knows_length=True))
            show("  both told the measured pitch and the length", rows)
        show(collection, all_rows)
        show("  both told the measured pitch and the length", strict)


def with_measured_pitch(note: RecordedNote) -> RecordedNote:
    """The note with the pitch that it has, in place of its name's."""
    f0_hz = note_pitch(note.waveform, RATE, hint_hz=midi_to_hz(note.midi))
    return note._replace(midi=hz_to_midi(f0_hz.item()))


def labelled_notes(path: Path, before: float) -> list[RecordedNote]:
    """Those of a Bach10 stem that last half a second, and end `before` this time."""
    waveform, notes = audio.read(path, RATE)[0], []
    for line in path.with_suffix(".notes.csv").read_text("utf-8").splitlines()[1:]:
        start, end, midi = map(float, line.split(",")[:3])
        if start + 0.5 <= end <= before:
            note = trim_note(waveform[round(start * RATE) : round(end * RATE)], RATE)
            notes.append(RecordedNote(note, midi, None))
    return notes


def solo(folder: Path) -> None:
    """Train on a minute of Bach10 with no labels, and play the notes of its last two pieces."""
    all_rows = []
    for source in sorted((corpora() / "performances/bach10").glob("*/")):
        stems, name = sorted(source.glob("*.flac")), source.name
        minute, samples = torch.zeros(0), []
        for stem in stems[:-2]:
            waveform, rate = audio.read(stem)
            samples += labelled_notes(stem, 60 - len(minute) / rate)
            minute = torch.cat([minute, waveform])[: 60 * rate]
        audio.write(folder / "solos" / name / name / "minute.wav", minute, rate)
        root = f"data.root={folder / 'solos' / name}"
        cost = run("train", folder / f"solo-{name}", root).cost()
        run("train", folder / f"whole-{name}", root, "data.test_fraction=0")  # as the sampler has
        model = load_as(folder / f"whole-{name}", SourceFilterModel, "")
        test = [note for stem in stems[-2:] for note in labelled_notes(stem, torch.inf)]
        all_rows += (rows := distances(model, name, samples, test))
        show(f"a minute of {name}, trained in {cost}", rows)
    show("a minute of each", all_rows)


def write_tune(
    path: Path, keys: range, beat: float, voices: int, pedalled: bool, seconds: float
) -> Path:
    """Random melodies. Any pedal is changed every two seconds."""
    generator, song = random.Random(0), mido.MidiFile(ticks_per_beat=500)  # a tick is 1 ms
    for _ in range(voices):
        track, now = song.add_track(), 0.0
        while now < seconds:
            key, length = generator.choice(keys), beat * generator.choice([0.5, 1, 1, 2])
            track.append(mido.Message("note_on", note=key, velocity=generator.randint(50, 110)))
            track.append(mido.Message("note_off", note=key, time=round(1000 * length)))
            now += length
    if pedalled:
        pedal = song.add_track()
        for _ in range(int(seconds / 2)):
            pedal.append(mido.Message("control_change", control=64, value=127, time=50))
            pedal.append(mido.Message("control_change", control=64, value=0, time=1950))
    song.save(path)
    return path


def speed(folder: Path) -> None:
    """Tunes on the shipped instruments, after start-up; then the whole command."""
    model = pretrained("instruments")
    tunes = {
        "violin": (range(60, 85), 0.25, 1, False),
        "double-bass": (range(28, 51), 0.4, 1, False),
        "piano, pedalled melody": (range(55, 85), 0.5, 1, True),
        "piano, four parts": (range(36, 85), 0.5, 4, False),
        "piano, four parts pedalled": (range(36, 85), 0.5, 4, True),
    }
    for label, shape in tunes.items():
        name = label.split(",")[0]
        notes = read_tune(write_tune(folder / "a.mid", *shape, 120)).notes
        voices = sum(note.event.end - note.event.start for note in notes) / 120
        start = time.perf_counter()
        seconds = len(play_tune(model, name, notes, RATE, PlayOptions())) / RATE
        ratio = seconds / (time.perf_counter() - start)
        print(f"{label}, {voices:.1f} notes at once: {ratio:.0f} times real time")
    for minutes in (1, 10, 30):
        tune = write_tune(folder / "long.mid", *tunes["violin"], 60 * minutes)
        output = "-o", folder / "long.wav", "--overwrite"
        cost = measure("play", "--instrument", "violin", "--midi", tune, *output).cost()
        print(f"the command, {minutes} minutes of violin: {cost}")


def pitch_accuracy(recording: Tensor, played: Tensor, semitones: float, tracker: Callable) -> float:
    """The share of the recording's frames within 20 dB of its peak that keep their pitch."""
    power = recording.view(-1, RATE // 100).square().mean(1)
    original, copy = (tracker(sound, RATE).f0_hz[: len(power)] for sound in (recording, played))
    is_loud = (power > power.max() / 100) & original.isfinite()
    error = 12 * (copy / original).log2() - semitones
    return (error[is_loud].abs() < 0.5).float().mean().item()


@torch.no_grad()
def log_probabilities(recognizer: InstrumentRecognizer, notes: Sequence[Tensor]) -> Tensor:
    """(notes, instruments)."""
    lengths = torch.tensor([len(note) for note in notes])
    return recognizer.classify(pad_sequence([*notes], batch_first=True), RATE, lengths)


def vote(recognizer: InstrumentRecognizer, played: Tensor, onsets: Tensor) -> str:
    """The recogniser knows single notes, so its log probabilities of the six longest are summed."""
    parts = played.tensor_split((onsets.nonzero()[:, 0] * RATE // 100).tolist())[1:]
    notes = sorted((trim_note(part, RATE) for part in parts), key=len)[-6:]
    return recognizer.instruments[int(log_probabilities(recognizer, notes).sum(0).argmax())]


def count_recognised(recognizer: InstrumentRecognizer, model: SourceFilterModel, name: str) -> int:
    """Of eight notes across the instrument's range."""
    keys = torch.linspace(*key_range(model, name), 17)[1::2].tolist()
    notes = [
        play_note(model, name, midi_to_hz(key), 1.2, None, RATE, PlayOptions(seed))
        for seed, key in enumerate(keys)
    ]
    answers = log_probabilities(recognizer, notes).argmax(1)
    return int((answers == recognizer.instruments.index(name)).sum())


def imitation(folder: Path) -> None:
    """Performances on each instrument, named by a recogniser that has heard only real notes."""
    if not (folder / "recognizer").exists():
        root = f"data.root={corpora() / 'philharmonia'}"
        run("train", folder / "recognizer", "model=recognizer", "model.version=1", root)
    recognizer = load_as(folder / "recognizer", InstrumentRecognizer, "")
    paths = [min(each.glob("*.flac")) for each in sorted(corpora().glob("performances/bach10/*/"))]
    paths += sorted(corpora().glob("performances/ssvd/**/*.flac"))[:2]
    recordings = [audio.read(path, RATE)[0][: 8 * RATE] for path in paths]
    takes = [extract_controls(recording, RATE) for recording in recordings]
    models = {
        "philharmonia": default_model(folder, "philharmonia"),
        "shipped": pretrained("instruments"),
    }
    for label, model in models.items():
        kept: dict[Callable, list[float]] = {yin: [], track_pitch: []}
        for name in model.instruments:
            answers = []
            for recording, take in zip(recordings, takes, strict=True):
                usual = take.sounding_midi().median().item()
                semitones = 12 * round((fmean(key_range(model, name)) - usual) / 12)
                moved = take.transpose(semitones)
                played = play_performance(model, name, moved, None, RATE, PlayOptions())
                for tracker, shares in kept.items():
                    shares.append(pitch_accuracy(recording, played, semitones, tracker))
                answers.append(vote(recognizer, played, take.onsets))
            if name in recognizer.instruments:
                notes = count_recognised(recognizer, model, name)
                print(f"{label} {name}: {answers.count(name)} of 6 takes, {notes} of 8 notes named")
        for tracker, shares in kept.items():
            print(f"{label}, by {tracker.__name__}: {fmean(shares):.3f}, least {min(shares):.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (distance, solo, speed, imitation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--folder", type=Path, help="keep the runs here, and use those it has")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in options.parts:
            parts[part](options.folder or Path(scratch))
