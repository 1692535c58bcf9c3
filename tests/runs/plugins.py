"""What a user might name by `_target_`."""

import os
import signal

import torch
from lightning.pytorch import Callback, LightningModule

from timbre_torch.data import NoteDataModule
from timbre_torch.tasks import SourceFilterTask

SEEN = []


class Watcher(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        gradients = [p.grad.flatten() for p in module.parameters() if p.grad is not None]
        if gradients:
            SEEN.append(torch.cat(gradients))


class Signaller(Callback):
    def __init__(self, name, epoch=2):
        self.number, self.epoch = signal.Signals[name], epoch

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == self.epoch:
            os.kill(os.getpid(), self.number)


class OwnTask(SourceFilterTask):
    def __init__(self, *, tag, **options):
        super().__init__(**options)
        SEEN.append(tag)


class OwnData(NoteDataModule):
    def setup(self, stage):
        SEEN.append(stage)
        super().setup(stage)


class Loudness(LightningModule):
    """Learns the notes' mean absolute sample."""

    def __init__(self, rate):
        super().__init__()
        self.rate, self.mean = rate, torch.nn.Parameter(torch.zeros(()))

    def training_step(self, batch):
        return (batch.waveform.abs().sum() / batch.lengths.sum() - self.mean).square()

    def validation_step(self, batch):
        self.log("validation/loss", self.training_step(batch), batch_size=len(batch.labels))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.rate)
