"""Audio and features."""

import torch

from tests.models.contract_cases.case import (
    RATE,
    Case,
    alone,
    analysis,
    filled,
    frames,
    sound,
)
from timbre_torch import audio, features, pipelines
from timbre_torch.features.batches import length_mask


def silent_edges(draw, time):
    return {"waveform": torch.nn.functional.pad(sound(draw, time)["waveform"], (300, 300))}


def pitched(draw, time):
    return sound(draw, time) | {"f0_hz": torch.tensor(2000 / time)}


def harmonics(_, lengths, waveform, f0_hz):
    found = features.harmonics(waveform, RATE, f0_hz, lengths, num_partials=3)
    valid = length_mask(found.lengths, found.f0_hz.shape[1])
    return found._replace(f0_hz=found.f0_hz * valid)  # its padding repeats the given pitch


def measured(draw, time):
    return {"amplitude": draw(time, 4).sigmoid(), "f0_hz": 300 + draw(time)}


def envelopes(_, lengths, amplitude, f0_hz):
    zeros = torch.zeros_like(f0_hz[:, 0])
    partials = features.Harmonics(amplitude, amplitude > 0, f0_hz, zeros, lengths, amplitude / 99)
    return features.partial_envelopes(partials)[:-1]


def identified(_, lengths, waveform):
    found = pipelines.identify(waveform, RATE, lengths)
    return [torch.tensor([*own.probabilities.values()]).to(waveform.device) for own in found]


def notes(_, lengths, waveform):
    found = pipelines.find_notes(waveform, RATE, lengths)
    return [torch.tensor(own).to(waveform.device) for own in found]


def measured_noise(_, lengths, waveform):
    noise = features.noise_envelope(waveform, RATE, lengths)
    return noise.density, noise.lengths  # the bands have no batch


ANALYSES = {
    "noise_envelope": Case(sound, measured_noise),
    "track_pitch": analysis("track_pitch"),
    "find_notes": Case(sound, notes),
    "identify": Case(sound, identified),
    "resample": Case(sound, lambda _, n, waveform: audio.resample(filled(waveform, 0), RATE, 8000)),
    "trim_silence": alone("trim_silence")._replace(example=silent_edges),
    "yin": analysis("yin", min_hz=100),
    "note_pitch": analysis("note_pitch"),
    "mel_levels": analysis("mel_levels"),
    "loudness": analysis("loudness"),
    "contours": analysis("contours"),
    "spectral_peaks": analysis("spectral_peaks", max_peaks=3),
    "note_profile": analysis("note_profile"),
    "harmonics": Case(pitched, harmonics),
    "relative_level": Case(
        frames(amplitude=[3]), lambda _, n, amplitude: features.relative_level(amplitude, n)
    ),
    "release_frames": Case(
        frames(level_db=[]),
        lambda _, n, level_db: features.release_frames(filled(level_db, -torch.inf)),
    ),
    "partial_envelopes": Case(measured, envelopes),
    "angles": Case(frames(curve=[]), lambda _, n, curve: features.angles(curve, 100)),
}
