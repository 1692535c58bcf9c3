"""`describe` on real recordings."""

from collections import Counter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.command import corpora, measure
from benchmarks.segmental.material import balanced_accuracy, gestures
from timbre_torch import audio
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.features import loudness
from timbre_torch.pipelines import describe, describe_notes
from timbre_torch.pipelines.description.played_notes import main_ornament

_OUTLINES = {
    "crescendo": (["rising"], "crescendo"),
    "decrescendo": (["falling"], "decay"),
    "cresc-decresc": (["rising", "falling"], "swell"),
}
_OVERSAMPLING = 4


def added_vibrato(folder: Path) -> None:
    """Notes that are played without vibrato, and then read at a speed that swings."""
    plain = [g.path for g in gestures("ornaments") if g.label == "steady" and g.held_out]
    paths = [path for path in plain if "_1_" in path.name or "long" in path.name]
    paths += [note.path for note in read_collection(corpora() / "iowa", ["clarinet", "trumpet"])]
    random, errors = np.random.default_rng(0), []
    for path in paths:
        rate_hz, depth_cents = random.uniform(4, 8), np.exp(random.uniform(np.log(15), np.log(100)))
        notes = describe_notes(_add_vibrato(path, rate_hz, depth_cents), 22050)
        note = max(notes, key=lambda note: note.end - note.start)
        found_hz, found_cents = note.rate_hz or np.inf, note.depth_cents or np.inf
        errors.append((abs(found_hz - rate_hz), abs(found_cents / depth_cents - 1)))
    hz, share = np.array(errors).T
    print(f"{len(paths)} notes, vibrato found in {np.isfinite(share).sum()}")
    print(f"rate: within 0.2 Hz in {(hz <= 0.2).sum()}, median error {np.median(hz):.3f} Hz")
    print(f"depth: within 10% in {(share <= 0.1).sum()}, median error {np.median(share):.1%}")


def kinds(folder: Path) -> None:
    """A file's main ornament against its folder."""
    found = {g: main_ornament(describe_notes(*audio.read(g.path))) for g in gestures("ornaments")}
    for part, held_out in (("design", False), ("held-out", True)):
        own = {gesture: kind for gesture, kind in found.items() if gesture.held_out == held_out}
        counts = sorted(Counter((gesture.label, kind) for gesture, kind in own.items()).items())
        print(f"{len(own)} {part} ornaments: {balanced_accuracy(own):.3f}", counts)


def outlines(folder: Path) -> None:
    """The dynamics of real swells, crescendi and decrescendi, and the pitch of held notes."""
    for name, (outline, dynamics) in _OUTLINES.items():
        sounds = [
            audio.read(g.path) for g in gestures("gestures") if g.label == name and g.held_out
        ]
        by_curve = sum(describe(*sound).loudness_outline == outline for sound in sounds)
        longest = (max(describe_notes(*x), key=lambda n: n.end - n.start) for x in sounds)
        by_note = sum(note.dynamics == dynamics for note in longest)
        print(f"{len(sounds)} held-out of {name}: outline {by_curve}, longest note {by_note}")
    held = read_collection(corpora() / "iowa", ["flute", "trumpet", "violin"])
    flat = [{m.primitive for m in describe(*audio.read(n.path)).pitch} == {"flat"} for n in held]
    print(f"notes with vibrato that are flat throughout: {sum(flat)} of {len(flat)}")


def long_recording(folder: Path) -> None:
    """The cost of ten minutes of gestures."""
    joined = torch.cat([audio.read(gesture.path, 44100)[0] for gesture in gestures("gestures")])
    audio.write(folder / "long.wav", joined[: 600 * 44100], 44100)
    cost = measure("describe", folder / "long.wav", "--plot", folder / "long.png").cost()
    print("ten minutes:", cost)


def against_zwicker(folder: Path) -> None:
    """Our sones beside those of mosqito's ISO 532-1."""
    from mosqito.sq_metrics import loudness_zwst

    for hz, level_db in [(1000, 20), (1000, 40), (1000, 60), (1000, 80), (250, 60), (3000, 60)]:
        tone = torch.sin(2 * torch.pi * hz * torch.arange(48000.0).double() / 48000)
        ours = loudness(tone, 48000, full_scale_db=level_db).median()
        pascals = tone.numpy() * 2**0.5 * 2e-5 * 10 ** (level_db / 20)
        print(f"{hz} Hz, {level_db} dB: {ours:.2f}, {float(loudness_zwst(pascals, 48000)[0]):.2f}")


def _add_vibrato(path: Path, rate_hz: float, depth_cents: float) -> Tensor:
    """A file at 22.05 kHz, with `depth_cents` to either side."""
    samples = audio.read(path, 22050 * _OVERSAMPLING)[0].numpy()
    seconds = np.arange(len(samples) // _OVERSAMPLING) / 22050
    speed = 2 ** (depth_cents / 1200 * np.sin(2 * np.pi * rate_hz * seconds))
    read = np.interp(_OVERSAMPLING * speed.cumsum(), np.arange(len(samples)), samples, right=0)
    return torch.from_numpy(read).float()
