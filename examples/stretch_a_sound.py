"""
Stretch a sound by partials and noise
=====================================

Split a flute note into sinusoids and breath, and make it three times as long at the same pitch.
"""

# %%
# Analyse
# -------
# With ``leave_noise=True`` the tracker drops the short, faint tracks that noise makes, which a
# stretch would turn into chirps. The breath then stays in the residual, and we keep only its
# spectral envelope.

from importlib.resources import files

import matplotlib.pyplot as plt
import torch

from timbre_torch import audio
from timbre_torch.features import noise_envelope, note_pitch
from timbre_torch.models import AdditiveSynthesizer, render_noise
from timbre_torch.pipelines import track_partials

sound, sample_rate = audio.read(files("timbre_torch") / "data/demo/flute/flute_G4.flac")
synthesizer = AdditiveSynthesizer(sample_rate=sample_rate)

partials = track_partials(sound, sample_rate, leave_noise=True)
residual = synthesizer.residual(partials, sound)
noise = noise_envelope(residual, sample_rate)

residual_db = 20 * (residual.norm() / sound.norm()).log10()
print(f"{partials.num_tracks} partials leave a residual of {residual_db:.0f} dB")
audio.write("outputs/flute.wav", sound, sample_rate)
audio.write("outputs/residual_times_10.wav", 10 * residual, sample_rate)

# %%
# ``Partials`` is a flat table of breakpoints, and the noise is a level for each frame and band.

figure, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(8, 4), layout="constrained")
level_db = 20 * partials.amplitude.log10()
points = left.scatter(partials.time_seconds, partials.frequency_hz, s=1, c=level_db, vmin=-90)
left.set(title="Partials", xlabel="time (s)", ylabel="frequency (Hz)", ylim=(0, 6000))
figure.colorbar(points, label="level (dB)")

time = torch.arange(len(noise.density)) * noise.hop_seconds
mesh = right.pcolormesh(time, noise.band_hz, 20 * noise.density.T.log10(), vmin=-130)
right.set(title="Noise", xlabel="time (s)")
figure.colorbar(mesh, label="density (dB re 1/√Hz)")

# %%
# Stretch and resynthesise
# ------------------------
# Change both parts alike, and add their sounds. ``changed`` also takes ``semitones``.

STRETCH = 3
num_samples = STRETCH * len(sound)
sines = synthesizer(partials.changed(stretch=STRETCH), num_samples)
breath = render_noise(noise.changed(stretch=STRETCH), sample_rate, num_samples, seed=0)
stretched = sines + breath
audio.write("outputs/stretched.wav", stretched, sample_rate)

figure, rows = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
for axes, title, waveform in zip(rows, ["Original", "Stretched"], [sound, stretched], strict=True):
    axes.specgram(waveform, NFFT=1024, noverlap=768, Fs=sample_rate, vmin=-130, cmap="magma")
    axes.set(title=title, ylabel="frequency (Hz)", ylim=(0, 6000))
axes.set(xlabel="time (s)")

# %%
# Check it
# --------
# The pitch should stay within 5 cents, and the level of each part within 1 dB.

cents = 1200 * (note_pitch(stretched, sample_rate) / note_pitch(sound, sample_rate)).log2()
sines_db = 20 * (sines.std() / (sound - residual).std()).log10()
breath_db = 20 * (breath.std() / residual.std()).log10()
print(f"pitch {cents:+.1f} cents, partials {sines_db:+.1f} dB, noise {breath_db:+.1f} dB")
assert abs(cents) < 5 and abs(sines_db) < 1 and abs(breath_db) < 1

plt.show()

# %%
# :doc:`/guides/stretch` stores both parts as SDIF, and :doc:`/methods/partials` describes the
# tracker.
