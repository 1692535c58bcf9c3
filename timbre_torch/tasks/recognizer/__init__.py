"""Training and scoring the recogniser."""

from timbre_torch.tasks.recognizer.task import RecognizerTask

__all__ = ["RecognizerTask"]
