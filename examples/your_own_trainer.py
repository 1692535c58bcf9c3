"""
A task under your own Trainer
=============================

Train, test and store a model with your own Lightning Trainer, logger and callbacks, without Hydra.
"""

# %%
# Data and task
# -------------
# With no folder as its first argument, the DataModule takes the demo notes. It holds out whole
# pitches for validation and for the test, and caches the features that the task asks for.

import csv
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger

from timbre_torch.data import NoteDataModule
from timbre_torch.tasks import SourceFilterTask

data = NoteDataModule(instruments=["clarinet", "trombone"], seed=0)
task = SourceFilterTask(num_partials=16, playable=False)  # no noise or vibrato: a quicker fit

# %%
# Train
# -----
# Every task logs ``train/loss`` and ``validation/loss``, so Lightning's callbacks and loggers work
# as usual.

logger = CSVLogger("outputs", name="winds")
trainer = Trainer(
    max_epochs=10,
    callbacks=[EarlyStopping("validation/loss", patience=3)],
    logger=logger,
    log_every_n_steps=1,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(task, data)

with Path(logger.log_dir, "metrics.csv").open(newline="") as file:
    rows = list(csv.DictReader(file))

figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
for name in ("train/loss", "validation/loss"):
    logged = [row for row in rows if row[name]]
    epochs, values = [int(row["epoch"]) for row in logged], [float(row[name]) for row in logged]
    axes.plot(epochs, values, "o-", label=name)
axes.set(title="Learning curves", xlabel="epoch", ylabel="cost (dB²)")
axes.legend()

# %%
# Test
# ----
# Judge a score beside a baseline. Here that is each partial's mean level, whatever the pitch.

(scores,) = trainer.test(task, data, verbose=False)
error_db, baseline_db = scores["test/rms_db"], scores["test/baseline_rms_db"]
print(f"RMS error on held-out pitches: {error_db:.1f} dB, against {baseline_db:.1f} dB")
assert error_db < 0.8 * baseline_db

# %%
# Store the model and use it
# --------------------------
# Calibration follows the last epoch, so save the checkpoint after ``fit``. The task's ``model`` is
# a plain ``nn.Module``.

trainer.save_checkpoint("outputs/winds.ckpt")
model = SourceFilterTask.load_from_checkpoint("outputs/winds.ckpt", map_location="cpu").model
model.requires_grad_(False)
assert torch.equal(model.filter_db, task.model.filter_db.cpu())

frequency_hz = torch.logspace(2, 3.9, 400)
figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
for instrument in model.instruments:
    axes.semilogx(frequency_hz, model.filter(instrument, frequency_hz), label=instrument)
axes.set(title="The learnt filters", xlabel="frequency (Hz)", ylabel="gain (dB)")
axes.legend()

plt.show()

# %%
# :doc:`/guides/training` lists what each task logs, and feeds a LightningModule of your own.

# sphinx_gallery_thumbnail_number = 2
