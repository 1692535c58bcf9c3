"""The figures of docs/evaluation/notes.md: python -m benchmarks.performances [--development].

Settings are chosen with --development, which leaves out the half of the files that is reported.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import mir_eval
import numpy as np
import swift_f0
import torch
from torch import Tensor

from benchmarks.command import corpora, measure
from benchmarks.timing import seconds
from scripts.note_finder.material import HELD_OUT, load_instruments
from timbre_torch import audio
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.features.pitch.spectra import FRAME_RATE, RATE
from timbre_torch.models import track_pitch
from timbre_torch.pipelines.transcription.note_finder import transcribe
from timbre_torch.synthetic import recording
from timbre_torch.synthetic.performances.melodies import compose
from timbre_torch.synthetic.performances.sampler import play

_SWIFT = swift_f0.SwiftF0(threads=1)
_HALVES = ("development", "reported")


class Case(NamedTuple):
    """A recording and its labels: rows of time and Hz, or of start, end and MIDI."""

    waveform: Tensor
    sample_rate: int
    truth: np.ndarray


def read_cases(folder: str, kind: str, half: str, run: int = 1) -> list[Case]:
    """One half of a folder's recordings. In order of name, the halves take turns by `run` files."""
    paths = sorted((corpora() / folder).rglob("*.flac"))
    own = [path for number, path in enumerate(paths) if _HALVES[number // run % 2] == half]
    tables = (np.loadtxt(p.with_suffix(f".{kind}.csv"), delimiter=",", skiprows=1) for p in own)
    return [Case(*audio.read(path), table) for path, table in zip(own, tables, strict=True)]


def flute_in_halls(half: str) -> Iterator[Case]:
    """Runs with notes down to 70 ms, on a flute that training never heard, in large halls."""
    (flute,) = load_instruments(read_collection(corpora() / "libraries" / HELD_OUT))
    for number in range(12):
        rng = np.random.default_rng([_HALVES.index(half), number])
        score = compose(rng, 15, (60, 95), rng.uniform(0.07, 0.14))
        slower = 0.07 / 0.06  # than `compose`, whose shortest notes last 60 ms
        score = [note._replace(start=slower * note.start, end=slower * note.end) for note in score]
        sound, _, notes = play(rng, score, flute.samples, score[-1].end + 1, struck=False)
        sound = recording.reverberate(rng, sound, rng.uniform(1.5, 2.5), rng.uniform(-5, 3))
        sound = recording.mix_at_level(sound, recording.background_noise(rng, len(sound)), -35)
        yield Case(torch.from_numpy(sound / abs(sound).max()).float(), RATE, np.array(notes))


def our_pitch(waveform: Tensor, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """Times, and Hz with 0 for unvoiced."""
    f0_hz = track_pitch(waveform, sample_rate).f0_hz.nan_to_num().numpy()
    return np.arange(len(f0_hz)) / FRAME_RATE, f0_hz


def swift_pitch(waveform: Tensor, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """As `our_pitch`, voiced above a confidence of 0.5."""
    found = _SWIFT.detect(waveform.numpy(), sample_rate)
    return found.timestamps, found.pitch_hz * (found.confidence > 0.5)


def our_notes(waveform: Tensor, sample_rate: int) -> np.ndarray:
    """Rows of start, end and MIDI."""
    notes = transcribe(waveform, sample_rate)[0].notes
    return np.array([note[:3] for note in notes]).reshape(-1, 3)


def swift_notes(waveform: Tensor, sample_rate: int) -> np.ndarray:
    """As `our_notes`."""
    notes = swift_f0.segment_notes(_SWIFT.detect(waveform.numpy(), sample_rate))
    rows = [(note.start, note.end, 69 + 12 * np.log2(note.pitch_hz / 440)) for note in notes]
    return np.array(rows).reshape(-1, 3)


def overall_accuracy(tracker: Callable[..., Any], case: Case, noise_db: float | None) -> float:
    """mir_eval's, with white noise `noise_db` under the sound."""
    waveform = case.waveform
    if noise_db is not None:
        noise = torch.randn(len(waveform), generator=torch.Generator().manual_seed(0))
        waveform = waveform + noise * waveform.std() * 10 ** (-noise_db / 20)
    found = tracker(waveform, case.sample_rate)
    return mir_eval.melody.evaluate(*case.truth.T, *found)["Overall Accuracy"]


def f_measure(truth: np.ndarray, found: np.ndarray) -> float:
    """mir_eval's, with the onset within 50 ms and the pitch within 50 cents."""
    truth_hz, found_hz = (440 * 2 ** ((notes[:, 2] - 69) / 12) for notes in (truth, found))
    arguments = truth[:, :2], truth_hz, found[:, :2], found_hz
    return mir_eval.transcription.precision_recall_f1_overlap(*arguments, offset_ratio=None)[2]


def accuracy(half: str) -> None:
    """Pitch and notes beside swift-f0, as the mean over files."""
    clips = read_cases("f0", "f0", half, run=2)  # each singer has two
    for noise_db in (None, 5):
        ours, theirs = (
            np.mean([overall_accuracy(tracker, case, noise_db) for case in clips])
            for tracker in (our_pitch, swift_pitch)
        )
        print(f"{half} pitch, noise {noise_db} dB down: {ours:.3f}, swift-f0 {theirs:.3f}")
    sets = {name: read_cases(f"performances/{name}", "notes", half) for name in ("bach10", "ssvd")}
    for name, cases in (sets | {"flute in halls": list(flute_in_halls(half))}).items():
        ours, theirs = (
            np.mean([f_measure(case.truth, finder(*case[:2])) for case in cases])
            for finder in (our_notes, swift_notes)
        )
        print(f"{half} notes, {name}: {ours:.3f}, swift-f0 {theirs:.3f}")


def cost(folder: Path) -> None:
    """Speed on one core beside swift-f0, and the command's time and memory on long files."""
    torch.set_num_threads(1)
    stems = sorted((corpora() / "performances" / "bach10").rglob("*.flac"))
    for rate in (22050, 48000):
        sounds = [audio.read(path, rate)[0] for path in stems[::4]]
        for finder in (our_notes, swift_notes):
            took = sum(seconds(partial(finder, sound, rate), 3) for sound in sounds)
            speed = sum(map(len, sounds)) / rate / took
            print(f"{finder.__name__}, {rate} Hz: {speed:.0f} times real time")
    for minutes in (10, 60):
        count, joined = minutes * 60 * 48000, torch.cat(sounds)
        audio.write(folder / "long.wav", joined.repeat(count // len(joined) + 1)[:count], 48000)
        result = measure("notes", folder / "long.wav", "-o", folder / f"{minutes}.mid")
        print(f"{minutes} minutes at 48 kHz: {result.cost()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--development", action="store_true")
    warnings.filterwarnings("ignore", module="mir_eval")
    accuracy("development")
    if not parser.parse_args().development:
        accuracy("reported")
        with tempfile.TemporaryDirectory() as scratch:
            cost(Path(scratch))
