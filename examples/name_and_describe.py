"""
Name the instrument and describe the playing
============================================

Ask what plays in a recording and how each note is played, with no training.
"""

# %%
# A phrase with known ornaments
# -----------------------------
# The shipped oboe plays four pitch curves that we draw, so the right answers are known. For a
# recording of your own, use ``phrase, _ = audio.read("take.m4a", SAMPLE_RATE)``.

import matplotlib.pyplot as plt
import torch

import timbre_torch
from timbre_torch import audio
from timbre_torch.models import track_pitch
from timbre_torch.pipelines import describe_notes, identify

SAMPLE_RATE = 16000

time = torch.arange(140) / 100  # a frame every 10 ms
steady = torch.full_like(time, 67.0)  # in MIDI notes
vibrato = 71 + 0.3 * torch.sin(2 * torch.pi * 5.5 * time)
trill = 75 + torch.tanh(5 * torch.sin(2 * torch.pi * 6 * time))
scoop = 79 - 2 * (1 - time / 0.3).clamp_min(0)
f0_hz = 440 * 2 ** ((torch.stack([steady, vibrato, trill, scoop]) - 69) / 12)
level_db = torch.full_like(f0_hz, -20) - 60 * ((time - 1.2) / 0.2).clamp_min(0)  # fades out

with torch.no_grad():
    instruments = timbre_torch.pretrained("instruments")
    phrase = instruments.render("oboe", f0_hz, level_db, sample_rate=SAMPLE_RATE).flatten()
audio.write("outputs/phrase.wav", phrase, SAMPLE_RATE)

# %%
# What plays?
# -----------
# Read the ``label`` and not just the largest probability: it can also be a family, ``"unknown"``
# or ``"none"``. This is an easy case, since the recogniser was trained on the collection that
# this oboe was learnt from. :doc:`/evaluation/identify` has its accuracy on other recordings.

found = identify(phrase, SAMPLE_RATE)
print(f"{found.label} ({found.family}), with probability {found.probability:.2f}")
assert found.label == "oboe"

likeliest = sorted(found.probabilities, key=found.probabilities.get)[-5:]
figure, axes = plt.subplots(figsize=(8, 2.5), layout="constrained")
axes.barh(likeliest, [found.probabilities[name] for name in likeliest])
axes.set(title="The five likeliest instruments", xlabel="probability", xlim=(0, 1))

# %%
# How is it played?
# -----------------
# Each note has an ``ornament``, and measures that are None where they do not apply. A trill counts
# as one note.

notes = describe_notes(phrase, SAMPLE_RATE)
pitch = track_pitch(phrase, SAMPLE_RATE)

figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(torch.arange(len(pitch.f0_hz)) / 100, 69 + 12 * (pitch.f0_hz / 440).log2())
for note in notes:
    words = [note.ornament]
    if note.rate_hz is not None:
        words.append(f"{note.rate_hz:.1f} Hz")
    if note.depth_cents is not None:
        words.append(f"depth {note.depth_cents:.0f} cents")
    if note.interval_cents is not None:
        words.append(f"interval {note.interval_cents:.0f} cents")
    if note.scoop_cents is not None:
        words.append(f"scoop {note.scoop_cents:.0f} cents")
    print(f"{note.start:.2f} to {note.end:.2f} s, MIDI {note.midi:.1f}:", ", ".join(words))
    axes.text((note.start + note.end) / 2, note.midi - 1, "\n".join(words), ha="center", va="top")
axes.set(title="The tracked pitch", xlabel="time (s)", ylabel="MIDI note", ylim=(64, 81))

# %%
# Check it
# --------
# The description should give back what we drew.

assert [note.ornament for note in notes] == ["steady", "vibrato", "trill", "steady"]
assert abs(notes[1].rate_hz - 5.5) < 0.2 and abs(notes[1].depth_cents - 30) < 5
assert notes[3].scoop_cents > 100

plt.show()

# %%
# :doc:`/guides/describe` gives the rule behind each word.

# sphinx_gallery_thumbnail_number = 2
