"""The usual recipe: an SVM on statistics of librosa's MFCCs. python -m benchmarks.recognizer.svm"""

import functools
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from librosa.feature import delta, mfcc
from sklearn.metrics import recall_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from benchmarks.command import corpora
from benchmarks.recognizer.left_out import GROUPS
from scripts.make_recognizer import recorded_collections
from timbre_torch import audio
from timbre_torch.data.note_clip import NoteClip

_RATE, _SECONDS = 16000, 2  # every collection has this much, so neither gives one away


@functools.cache
def _statistics(path: Path) -> np.ndarray:
    """The mean and deviation of 20 coefficients and of their deltas, whatever the gain."""
    sound = audio.trim_silence(audio.read(path, _RATE)[0], _RATE)[: _SECONDS * _RATE]
    cepstra = mfcc(y=(sound / sound.abs().max()).numpy(), sr=_RATE, n_fft=1024, hop_length=256)
    both = np.concatenate([cepstra, delta(cepstra, mode="nearest")])
    return np.concatenate([both.mean(1), both.std(1)])


def _trained(notes: Sequence[NoteClip]) -> Any:
    model = make_pipeline(StandardScaler(), SVC(C=10, class_weight="balanced"))
    return model.fit([_statistics(x.path) for x in notes], [x.instrument for x in notes])


def _balanced_accuracy(model: Any, notes: Sequence[NoteClip]) -> float:
    truth, said = [x.instrument for x in notes], model.predict([_statistics(x.path) for x in notes])
    return float(recall_score(truth, said, labels=sorted(set(truth)), average="macro"))


def main() -> None:
    """Inside Philharmonia, and on the collections that `left_out` leaves out."""
    recorded = recorded_collections(corpora())
    test = [note for note in recorded["philharmonia"] if note.split == "test"]
    recorded["philharmonia"] = [note for note in recorded["philharmonia"] if note.split != "test"]
    print(f"philharmonia: {_balanced_accuracy(_trained(recorded['philharmonia']), test):.3f}")
    figures = {}
    for group in GROUPS:
        rest = [note for name, notes in recorded.items() if name not in group for note in notes]
        model = _trained([note for note in rest if note.instrument not in group])
        for name in group:
            if known := [x for x in recorded.get(name, []) if x.instrument in model.classes_]:
                figures[name] = _balanced_accuracy(model, known)
                print(f"{name}, {len(known)} notes: {figures[name]:.2f}")
    print(f"the mean over {len(figures)} collections: {fmean(figures.values()):.3f}")


if __name__ == "__main__":
    main()
