"""Training a classifier of gestures."""

from timbre_torch.tasks.segmental.task import SegmentalTask

__all__ = ["SegmentalTask"]
