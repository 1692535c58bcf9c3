"""LightningModules: the training, validation and test steps of each model."""

from timbre_torch.tasks.hmm import HMMTask
from timbre_torch.tasks.ism import ISMTask
from timbre_torch.tasks.partials import PartialsTask
from timbre_torch.tasks.recognizer import RecognizerTask
from timbre_torch.tasks.segmental import SegmentalTask
from timbre_torch.tasks.sequence_training import SequenceTraining
from timbre_torch.tasks.sourcefilter import SourceFilterTask

__all__ = [
    "HMMTask",
    "ISMTask",
    "PartialsTask",
    "RecognizerTask",
    "SegmentalTask",
    "SequenceTraining",
    "SourceFilterTask",
]
