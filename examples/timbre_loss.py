"""
The timbre likelihood as a network's loss
=========================================

Train a small network to turn a sawtooth into a clarinet, with no target waveform.
"""

# %%
# The prior
# ---------
# A source-filter model gives the mean and variance of each partial's level, at any pitch. We fit
# one to the demo clarinet, less the note that we shall check against, and freeze it.

from importlib.resources import files

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from timbre_torch import audio, features
from timbre_torch.models import SourceFilterModel, fit_source_filter

SAMPLE_RATE, F0_HZ, NUM_PARTIALS, MAX_HZ = 16000, 208, 12, 7000

demo = files("timbre_torch") / "data/demo/clarinet"
held_out = demo / "clarinet_Gs3.flac"  # 208 Hz
notes = [audio.read(path, SAMPLE_RATE)[0] for path in sorted(demo.iterdir()) if path != held_out]
batch, lengths = pad_sequence(notes, batch_first=True), [len(note) for note in notes]

prior = SourceFilterModel(["clarinet"], num_partials=NUM_PARTIALS, max_hz=MAX_HZ)
fit_source_filter(prior, "clarinet", prior.analyse(batch, SAMPLE_RATE, lengths))
prior.requires_grad_(False)

# %%
# The loss
# --------
# The analysis is differentiable, so gradients pass from the likelihood back to the waveform. By
# default only audible partials are scored, and a network could gain by losing them. So we count
# every partial as audible, and take the mean.


def timbre_loss(sound: Tensor) -> Tensor:
    """Minus the log-likelihood of `sound` (batch, samples), in nats per partial and frame."""
    found = features.harmonics(sound, SAMPLE_RATE, F0_HZ, num_partials=NUM_PARTIALS, max_hz=MAX_HZ)
    envelopes = features.partial_envelopes(found._replace(audible=found.amplitude > 0))
    count = prior.residuals("clarinet", envelopes).isfinite().sum()
    return -prior.log_likelihood("clarinet", envelopes).sum() / count


# %%
# Train
# -----
# This is a plain PyTorch loop. The network adds its output to a quarter of a second of sawtooth.


def sawtooth(seconds: float) -> Tensor:
    """A band-limited sawtooth (1, samples) that swells and fades."""
    time = torch.arange(round(seconds * SAMPLE_RATE)) / SAMPLE_RATE
    numbers = torch.arange(1, NUM_PARTIALS + 1)[:, None]
    waves = torch.sin(2 * torch.pi * F0_HZ * numbers * time) / numbers
    return 0.1 * waves.sum(0, keepdim=True) * torch.hann_window(len(time)).sqrt()


torch.manual_seed(0)
network = nn.Sequential(
    nn.Conv1d(1, 8, 65, padding=32, bias=False), nn.Tanh(), nn.Conv1d(8, 1, 1, bias=False)
)
optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, T_max=80)

source, losses = sawtooth(0.25), []
for _ in range(80):
    loss = timbre_loss(source + network(source))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    losses.append(loss.item())

# %%
# Listen
# ------
# The loss ignores gain, so we bring both sounds to one peak level.

before = sawtooth(1.0)
with torch.no_grad():
    after = before + network(before)
before, after = (0.2 * sound[0] / sound.abs().max() for sound in (before, after))
audio.write("outputs/sawtooth.wav", before, SAMPLE_RATE)
audio.write("outputs/coloured.wav", after, SAMPLE_RATE)

# %%
# Check it
# --------
# A loss should not judge itself, so the check is a plain FFT, beside the held-out note.
# The network should have found the weak second and fourth partials of a low clarinet.


def partials_db(sound: Tensor) -> Tensor:
    """The levels (partials,) in the first second of `sound` (samples,), against the first."""
    power = torch.fft.rfft(sound, SAMPLE_RATE).abs().square()  # a bin for each Hz
    bands = power[F0_HZ // 2 :].unfold(0, F0_HZ, F0_HZ)[:NUM_PARTIALS].sum(1)
    return 10 * (bands / bands[0]).log10()


recorded, _ = audio.read(held_out, SAMPLE_RATE)
before_db, after_db, recorded_db = map(partials_db, (before, after, recorded))
was, now = ((levels - recorded_db).abs().mean() for levels in (before_db, after_db))
print(f"the mean distance from the recording went from {was:.1f} to {now:.1f} dB")
assert now < 0.8 * was

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
left.plot(losses)
left.set(title="Training", xlabel="step", ylabel="loss (nats)")
numbers = range(1, NUM_PARTIALS + 1)
right.plot(numbers, before_db, "o-", color="0.6", label="sawtooth")
right.plot(numbers, after_db, "o-", label="through the network")
right.plot(numbers, recorded_db, "kx", label="held-out note")
right.set(title="Spectrum", xlabel="partial", ylabel="level (dB)", xticks=numbers)
figure.legend(loc="outside lower right", ncols=3)

plt.show()

# %%
# The likelihood sees only the levels of the partials, and not the noise between them.
# :doc:`/guides/networks` says what to pair it with.
