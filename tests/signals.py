"""Sounds whose truth is known, made without the code under test."""

import numpy as np
import soundfile
import torch


def tone(f0_hz, amplitudes, *, rate=44100, seconds=0.5, vibrato_cents=0, stiffness=0, noise=0):
    time = np.arange(round(seconds * rate)) / rate
    phase = (
        2
        * np.pi
        * np.cumsum(f0_hz * 2 ** (vibrato_cents / 1200 * np.sin(2 * np.pi * 5.5 * time)))
        / rate
    )
    random = np.random.default_rng(0)
    waveform = noise * random.standard_normal(len(time))
    for k, amplitude in enumerate(amplitudes, 1):
        ratio = k * np.sqrt((1 + stiffness * k**2) / (1 + stiffness))
        if ratio * f0_hz < rate / 2:
            waveform += amplitude * np.sin(ratio * phase + random.uniform(0, 2 * np.pi))
    return torch.from_numpy(waveform).float()


def hz(midi):
    return 440 * 2 ** ((midi - 69) / 12)


def write_collection(root, *, pitches=range(55, 67), rate=22050):
    """Two instruments: "hollow" has weak even partials, and "bright" has them all."""
    names = ["C", "Cs", "D", "Ds", "E", "F", "Fs", "G", "Gs", "A", "As", "B"]
    for instrument, even in (("hollow", 0.05), ("bright", 1.0)):
        (root / instrument).mkdir(parents=True)
        for midi in pitches:
            amplitudes = [0.2 / k * (1 if k % 2 else even) for k in range(1, 9)]
            waveform = tone(hz(midi), amplitudes, rate=rate, seconds=0.4, noise=1e-5)
            waveform *= torch.hann_window(len(waveform)).sqrt()
            name = f"{names[midi % 12]}{midi // 12 - 1}.wav"
            soundfile.write(root / instrument / name, waveform.numpy(), rate)
    return root


def padded(sequences):
    """A batch whose padding is NaN, and its lengths."""
    batch = torch.nn.utils.rnn.pad_sequence(sequences, batch_first=True, padding_value=torch.nan)
    return batch, torch.tensor([len(sequence) for sequence in sequences])


def along(midi, *, gain=1.0, rate=16000, amplitudes=(0.3, 0.2, 0.1, 0.07, 0.04)):
    """A tone that follows `midi` and `gain`, which have a value for each sample."""
    f0_hz = hz(np.asarray(midi, float))
    phase = 2 * np.pi * f0_hz.cumsum() / rate
    partials = [a * np.sin(k * phase) * (k * f0_hz < rate / 2) for k, a in enumerate(amplitudes, 1)]
    return torch.from_numpy(sum(partials) * gain).float()


def melody(notes, seconds, *, rate=16000, vibrato=0.0):
    """`notes` of (start, end, MIDI), each with a short attack and release."""
    time = np.arange(round(seconds * rate)) / rate
    waveform = torch.zeros(len(time))
    for start, end, midi in notes:
        gain = np.interp(time, [start, start + 0.01, end - 0.02, end], [0, 1, 1, 0])
        waveform += along(midi + vibrato * np.sin(2 * np.pi * 5.5 * time), gain=gain, rate=rate)
    return waveform


def power_density(waveform, rate, low_hz, high_hz):
    """The mean variance in one Hz of a band, from one transform of the whole waveform."""
    power = 2 * torch.fft.rfft(waveform.double()).abs().square() / (len(waveform) * rate)
    hz = torch.fft.rfftfreq(len(waveform), 1 / rate)
    return power[(hz >= low_hz) & (hz < high_hz)].mean().item()


def coloured_noise(gain, *, rate, seconds, seed=0):
    """Gaussian noise whose amplitude per √Hz is `gain(hz)`."""
    white = torch.randn(round(rate * seconds), generator=torch.Generator().manual_seed(seed))
    hz = torch.fft.rfftfreq(len(white), 1 / rate)
    return torch.fft.irfft(torch.fft.rfft(white) * gain(hz), len(white)) * (rate / 2) ** 0.5
