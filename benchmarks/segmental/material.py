"""The real gestures, and which of them were out of view while the methods were designed."""

import hashlib
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.command import corpora


class Gesture(NamedTuple):
    """A file, its class, and its speaker or instrument."""

    path: Path
    label: str
    group: str
    held_out: bool


def gestures(name: str) -> list[Gesture]:
    """Those of "tones", "ornaments" or "gestures". A syllable is held out with all its tones."""
    found = []
    for path in sorted((corpora() / name).rglob("*.mp3")):
        stem = path.stem.encode()
        if name == "tones":
            group, digest = path.parents[1].name, hashlib.md5(stem).digest()[0]
        else:
            group, digest = path.name.split("_")[0], zlib.crc32(stem)
        found.append(Gesture(path, path.parent.name, group, digest % 2 == 1))
    return found


def balanced_accuracy(found: dict[Gesture, str]) -> float:
    """The mean over the classes of the share that was `found` rightly."""
    labels = {gesture.label for gesture in found}
    shares = [
        np.mean([x == label for g, x in found.items() if g.label == label]) for label in labels
    ]
    return float(np.mean(shares))
