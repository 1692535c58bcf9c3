"""Training and scoring the source-filter model."""

from timbre_torch.tasks.sourcefilter.task import SourceFilterTask

__all__ = ["SourceFilterTask"]
