"""
Learn an instrument from a solo
===============================

Cut an unlabelled recording into notes, fit a source-filter model to them, and play a new tune.
"""

# %%
# A solo
# ------
# Eight of the demo clarinet's notes, one after another, stand in for a recording. For your own,
# use ``solo, _ = audio.read("solo.m4a", SAMPLE_RATE)``. A minute of playing is a good amount.

from importlib.resources import files

import matplotlib.pyplot as plt
import torch
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import audio
from timbre_torch.models import SourceFilterModel, fit_instrument
from timbre_torch.pipelines import find_notes

SAMPLE_RATE = 22050

demo = files("timbre_torch") / "data/demo/clarinet"
names = ["Gs3", "Cs4", "F4", "Gs4", "C5", "D5", "As4", "B3"]
solo = torch.cat([audio.read(demo / f"clarinet_{name}.flac", SAMPLE_RATE)[0] for name in names])
audio.write("outputs/solo.wav", solo, SAMPLE_RATE)

# %%
# Find the notes
# --------------
# The note finder is shipped trained. It gives each note's start and end in seconds, and its pitch
# as a fractional MIDI number.

notes = find_notes(solo, SAMPLE_RATE)

figure, (above, below) = plt.subplots(2, sharex=True, figsize=(8, 4), layout="constrained")
above.plot(torch.arange(len(solo)) / SAMPLE_RATE, solo, linewidth=0.5)
above.set(title="The solo and its notes", ylabel="amplitude")
for note in notes:
    below.hlines(note.midi, note.start, note.end, linewidth=6, color="C1")
below.set(xlabel="time (s)", ylabel="MIDI note")

# %%
# Fit the instrument
# ------------------
# Notes of different lengths go into one padded batch, with their ``lengths``. The fit is a
# least-squares solution, so it has no learning rate and no epochs.

cuts = [solo[round(note.start * SAMPLE_RATE) : round(note.end * SAMPLE_RATE)] for note in notes]
batch, lengths = pad_sequence(cuts, batch_first=True), [len(cut) for cut in cuts]

model = SourceFilterModel(["clarinet"], num_partials=16)
fit_instrument(model, "clarinet", batch, SAMPLE_RATE, lengths)

# %%
# Play a tune
# -----------
# ``note_curves`` shapes the pitch and level of each note as the instrument would, and ``render``
# turns those curves into sound. Most of these pitches are not in the solo.

tune = torch.tensor([60, 62, 64, 65, 67, 64, 69, 67, 72])
seconds = torch.tensor([0.4, 0.4, 0.4, 0.4, 0.8, 0.4, 0.4, 0.4, 1.2])

with torch.no_grad():
    curves = model.note_curves("clarinet", 440 * 2 ** ((tune - 69) / 12), seconds)
    sounds = model.render("clarinet", *curves, sample_rate=SAMPLE_RATE)
hop = sounds.shape[1] // curves.f0_hz.shape[1]
played = torch.cat([row[: count * hop] for row, count in zip(sounds, curves.lengths, strict=True)])
audio.write("outputs/tune.wav", played, SAMPLE_RATE)

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
*_, image = axes.specgram(played, NFFT=1024, noverlap=896, Fs=SAMPLE_RATE, vmin=-120, cmap="magma")
axes.set(title="The tune", xlabel="time (s)", ylabel="frequency (Hz)", ylim=(0, 5000))
figure.colorbar(image, label="dB")

# %%
# Check it
# --------
# The note finder should find the tune that we asked for.

found = [round(note.midi) for note in find_notes(played, SAMPLE_RATE)]
print("found:", found)
assert found == tune.tolist()

plt.show()

# %%
# :doc:`/guides/play` describes what is learnt, and how to play MIDI files from the command line.

# sphinx_gallery_thumbnail_number = 2
