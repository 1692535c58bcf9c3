"""Recorded and synthetic notes, made ready to be played at any pitch."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from timbre_torch import audio
from timbre_torch.features import note_pitch, yin
from timbre_torch.features.pitch import hz_to_midi, midi_to_hz
from timbre_torch.features.pitch.spectra import RATE
from timbre_torch.synthetic.performances.melodies import CONTROL_RATE
from timbre_torch.synthetic.random_curves import log_uniform

__all__: list[str] = []

SAMPLE_RATE = 2 * RATE  # oversampled, so that linear interpolation retunes it cleanly
_HOP = SAMPLE_RATE // CONTROL_RATE
_MAX_SECONDS = 3.5
_LEAD_POINTS = 5  # kept before the onset


class Sample(NamedTuple):
    """One note, with its loudest moment at an RMS of 1."""

    waveform: np.ndarray
    """At `SAMPLE_RATE`."""
    midi: float
    deviation: np.ndarray
    """Semitones from `midi`, at `CONTROL_RATE`."""
    level: np.ndarray
    """RMS, at `CONTROL_RATE`."""
    onset: float
    end: float
    """Seconds, at which it has died away."""


def recorded_sample(waveform: Tensor, sample_rate: int, *, struck: bool) -> Sample | None:
    """A recorded note (samples,) as a `Sample`; None if its pitch is in doubt."""
    waveform = audio.trim_silence(waveform, sample_rate)[: round(_MAX_SECONDS * sample_rate)]
    if len(waveform) < 0.15 * sample_rate:
        return None
    f0_hz = float(note_pitch(waveform, sample_rate))
    if not 26 < f0_hz < 4400:
        return None
    waveform = audio.resample(audio.resample(waveform, sample_rate, RATE), RATE, SAMPLE_RATE)
    level = _rms_envelope(waveform.numpy())
    # A soft start of breath or bow is not yet the note.
    early_peak = level[: CONTROL_RATE // 2].max()
    skipped = max(0, int(np.argmax(level > 0.15 * early_peak)) - _LEAD_POINTS)
    onset = int(np.argmax(level[skipped:] > 0.07 * early_peak))
    waveform, level = waveform[skipped * _HOP :] / level.max(), level[skipped:] / level.max()
    end = np.flatnonzero(level > (0.01 if struck else 0.1))[-1]

    track = yin(
        waveform,
        SAMPLE_RATE,
        min_hz=f0_hz / 1.12,
        max_hz=f0_hz * 1.12,
        hop_seconds=2 / CONTROL_RATE,
        window_seconds=max(0.02, 2 / f0_hz),
    )
    clear = np.flatnonzero((track.aperiodicity < 0.25).numpy())
    if len(clear) < 0.15 * end:
        return None
    semitones = 12 * (track.f0_hz[clear] / f0_hz).log2().numpy()
    deviation = np.interp(np.arange(len(level)), 2 * clear, semitones.clip(-1, 1))
    times = onset / CONTROL_RATE, end / CONTROL_RATE
    return Sample(waveform.numpy(), hz_to_midi(f0_hz), deviation, level, *times)


def synthetic_samples(rng: Generator, compass: tuple[float, float]) -> list[Sample]:
    """One timbre at every fourth semitone: a sine, a dull or bright wave, or a stiff string."""
    count = rng.choice([1, 2, 5, 10, 30, 200], p=[0.14, 0.06, 0.1, 0.2, 0.25, 0.25])
    numbers = np.arange(1, count + 1)
    decibels = -rng.uniform(0, 12) * np.log2(numbers) + rng.uniform(0, 6) * rng.normal(size=count)
    if rng.random() < 0.15:
        decibels[1::2] -= rng.uniform(10, 50)  # as in a clarinet
    if count >= 10 and rng.random() < 0.25:
        decibels[0] -= rng.uniform(10, 50)
    stiffness = log_uniform(rng, 2e-5, 4e-4) if rng.random() < 0.25 else 0
    scatter = rng.choice([0, 1])  # of the phases. With none, a low tone is a train of pulses
    time = np.arange(round(_MAX_SECONDS * SAMPLE_RATE)) / SAMPLE_RATE
    envelope = (time / log_uniform(rng, 0.002, 0.04)).clip(max=1) * np.exp(-time * bool(stiffness))
    samples = []
    for midi in np.arange(compass[0], compass[1] + 3, 4):
        # Each partial is put on a bin of one long transform.
        f0_hz = round(midi_to_hz(midi) * 2**17 / SAMPLE_RATE) * SAMPLE_RATE / 2**17
        hz = f0_hz * numbers * np.sqrt(1 + stiffness * numbers**2)
        heard = hz < max(0.43 * RATE, hz[0] + 1)
        partials = 10 ** (decibels / 20) * np.exp(2j * np.pi * (0.25 + scatter * rng.random(count)))
        spectrum = np.zeros(2**16 + 1, complex)
        spectrum[np.rint(hz[heard] * 2**17 / SAMPLE_RATE).astype(int)] = partials[heard]
        waveform = (np.fft.irfft(spectrum)[: len(time)] * envelope).astype(np.float32)
        level = _rms_envelope(waveform)
        waveform, level = waveform / level.max(), level / level.max()
        deviation, end = np.zeros(len(level)), _MAX_SECONDS - 0.05
        samples.append(Sample(waveform, hz_to_midi(f0_hz), deviation, level, 0, end))
    return samples


def _rms_envelope(waveform: np.ndarray) -> np.ndarray:
    """The RMS over 25 ms, at `CONTROL_RATE`."""
    power = torch.from_numpy(waveform).square()[None]
    return torch.avg_pool1d(power, 5 * _HOP, _HOP, 5 * _HOP // 2)[0].sqrt().numpy()
