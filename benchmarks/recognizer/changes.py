"""Recordings as they reach a user: from halls, and through real codecs."""

import tempfile
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from torch import Tensor

from benchmarks.recognizer.scoring import Sound
from timbre_torch import audio
from timbre_torch.features.profile import RATE
from timbre_torch.synthetic.recording import reverberate


def in_hall(waveform: Tensor, sample_rate: int) -> Sound:
    """With 2 s of reverberation, 3 dB louder than the direct sound."""
    dry = audio.resample(waveform, sample_rate, RATE).numpy()
    wet = reverberate(np.random.default_rng(len(dry)), np.pad(dry, (0, RATE // 2)), 2.0, -3)
    return torch.from_numpy(wet).float(), RATE


def through_aac(waveform: Tensor, sample_rate: int) -> Sound:
    """At 48 kbit/s."""
    with tempfile.TemporaryDirectory() as folder:
        return audio.read(write_aac(Path(folder, "sound.m4a"), waveform, sample_rate))


def write_aac(path: Path, waveform: Tensor, sample_rate: int) -> Path:
    """An M4A file at 44.1 kHz and 48 kbit/s."""
    samples = audio.resample(waveform / waveform.abs().max() / 2, sample_rate, 44100)
    frame = av.AudioFrame.from_ndarray(samples[None].numpy(), "fltp", "mono")
    frame.sample_rate = 44100
    with av.open(path, "w") as container:
        stream: Any = container.add_stream("aac", 44100, layout="mono", bit_rate=48000)
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def by_telephone(waveform: Tensor, sample_rate: int) -> Sound:
    """At 8 kHz."""
    return audio.resample(waveform, sample_rate, 8000), 8000


def cut_short(waveform: Tensor, sample_rate: int) -> Sound:
    """The first quarter of a second."""
    return audio.trim_silence(waveform, sample_rate)[: sample_rate // 4], sample_rate
