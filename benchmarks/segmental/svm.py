"""The plain recipe: an SVM on points of the pitch and loudness, or on their modulation spectra."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import swift_f0
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from benchmarks.segmental.material import Gesture
from timbre_torch import audio
from timbre_torch.features.curves import FRAME_RATE, ornament_contours
from timbre_torch.features.outline import gesture_curves

# Seconds, semitones and dB of the voiced frames.
Curves = tuple[np.ndarray, np.ndarray, np.ndarray]

_BAND_EDGES_HZ = np.geomspace(1, 32, 11)


@functools.cache
def swift_curves(path: Path) -> Curves:
    """By swift-f0, voiced above a confidence of 0.5."""
    waveform, rate = audio.read(path, 16000)
    found = _detector().detect(waveform.numpy(), rate)
    voiced = found.confidence >= min(0.5, found.confidence.max())
    return found.timestamps[voiced], 12 * np.log2(found.pitch_hz[voiced]), found.loudness_db[voiced]


@functools.cache
def our_curves(path: Path) -> Curves:
    """Those that the segmental model gets, without their stray pitch."""
    waveform, rate = audio.read(path)
    curves = gesture_curves(ornament_contours(audio.trim_silence(waveform, rate), rate))
    cents, loudness = (curve[0].numpy() for curve in curves)
    frames = np.flatnonzero(np.isfinite(cents) & (loudness > 0))
    return frames / FRAME_RATE, cents[frames] / 100, 10 * np.log2(loudness[frames])


def ten_points(curves: Curves) -> np.ndarray:
    """Of each curve, about its mean."""
    seconds, *both = curves
    points = [np.interp(np.linspace(seconds[0], seconds[-1], 10), seconds, x) for x in both]
    return np.concatenate([x - x.mean() for x in points])


def modulation_spectra(curves: Curves) -> np.ndarray:
    """The log power of each curve in ten bands from 1 to 32 Hz."""
    seconds, *both = curves
    time, bands = np.arange(seconds[0], seconds[-1] + 0.03, 0.01), []
    for curve in both:
        even = np.interp(time, seconds, curve)
        power = abs(np.fft.rfft((even - even.mean()) * np.hanning(len(even)), 4096)) ** 2
        edges = np.searchsorted(np.fft.rfftfreq(4096, 0.01), _BAND_EDGES_HZ)
        bands.append(np.add.reduceat(power, edges)[:-1] / len(even))
    return np.log(np.concatenate(bands) + 1e-6)


def predict(
    curves: Callable[[Path], Curves],
    features: Callable[[Curves], np.ndarray],
    train: Sequence[Gesture],
    test: Sequence[Gesture],
) -> list[str]:
    """The labels of `test`."""
    known, unknown = ([features(curves(x.path)) for x in part] for part in (train, test))
    svm = make_pipeline(StandardScaler(), SVC(C=3, class_weight="balanced"))
    return list(svm.fit(known, [gesture.label for gesture in train]).predict(unknown))


@functools.cache
def _detector() -> swift_f0.SwiftF0:
    return swift_f0.SwiftF0(threads=1)
