"""From waveforms to tensors: pitch, partials, noise, mel levels and loudness."""

from timbre_torch.features.curves import Contours, angles, contours
from timbre_torch.features.envelope import (
    PartialEnvelopes,
    partial_envelopes,
    relative_level,
    release_frames,
)
from timbre_torch.features.harmonic import Harmonics, harmonics
from timbre_torch.features.loudness_model import loudness
from timbre_torch.features.mel import Frames, mel_levels
from timbre_torch.features.noise import NoiseEnvelope, noise_envelope
from timbre_torch.features.peaks import Peaks, spectral_peaks
from timbre_torch.features.pitch.note import note_pitch
from timbre_torch.features.pitch.yin import PitchTrack, yin
from timbre_torch.features.profile import Profile, note_profile

__all__ = [
    "Contours",
    "Frames",
    "Harmonics",
    "NoiseEnvelope",
    "PartialEnvelopes",
    "Peaks",
    "PitchTrack",
    "Profile",
    "angles",
    "contours",
    "harmonics",
    "loudness",
    "mel_levels",
    "noise_envelope",
    "note_pitch",
    "note_profile",
    "partial_envelopes",
    "relative_level",
    "release_frames",
    "spectral_peaks",
    "yin",
]
