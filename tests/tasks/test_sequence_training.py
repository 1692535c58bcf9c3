import copy

import torch
from lightning.pytorch import Trainer
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.models.hmm.test_model import data, gaussian
from timbre_torch.models import HMMClassifier
from timbre_torch.runs.trainer import quiet_lightning
from timbre_torch.tasks import SequenceTraining


@quiet_lightning()
def train(model, *tensors, **options):
    training = SequenceTraining(model, **options)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = Trainer(accelerator="cpu", max_epochs=-1, enable_model_summary=False, **quiet)
    trainer.fit(training, DataLoader(TensorDataset(*tensors), batch_size=8))
    return training


def test_em_in_lightning_equals_em_on_one_batch():
    frames, lengths, _ = data()
    model = gaussian("full")
    model.initialise(frames, lengths)
    other = copy.deepcopy(model)
    record = other.fit(frames, lengths, warm_start=True)
    assert train(model, frames, lengths).em.stopped == record.stopped
    assert_close(model.state_dict(), other.state_dict())


def test_gradient_descent_reaches_the_optimum_of_em():
    frames, lengths, _ = data()
    model = gaussian()
    model.initialise(frames, lengths)
    other, start = copy.deepcopy(model), model.loss(frames, lengths)
    train(model, frames, lengths, em_iterations=0, gradient_epochs=25, learning_rate=0.1)
    other.fit(frames, lengths)
    optimum = other.loss(frames, lengths)
    assert model.loss(frames, lengths) - optimum < 0.02 * (start - optimum)


def test_fine_tuning_beats_em_where_the_model_is_wrong():
    # One clean feature, and a noisy one in 30 copies that diagonal Gaussians count 30 times.
    labels = torch.arange(128) % 2
    noise = torch.randn(128, 1, 2, generator=torch.Generator().manual_seed(0)).double()
    frames = labels[:, None, None] + noise * torch.tensor([0.2, 0.7])
    frames, lengths = frames[..., [0] + [1] * 30], torch.ones_like(labels)
    model = HMMClassifier([gaussian(states=1, features=31) for _ in range(2)]).double()
    model.fit(frames, labels=labels)
    assert (model(frames).argmax(1) == labels).float().mean() < 0.9
    training = train(model, frames, lengths, labels, gradient_epochs=6, learning_rate=0.05)
    assert len(training.losses) == 6
    assert (model(frames).argmax(1) == labels).float().mean() > 0.97
