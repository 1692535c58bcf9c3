"""What a run does besides training and testing its task."""

from dataclasses import dataclass
from typing import Any

from timbre_torch.report.page import Outcome

__all__: list[str] = []


@dataclass
class Experiment:
    """The fields of a subclass are `model` options. Its results open the report."""

    def before_training(self) -> None:
        """Refuse, before the work, what would fail after it."""

    def after_training(self, task: Any) -> Outcome:
        """The results for a `task` that has been fitted and tested."""
        return Outcome()

    def after_evaluation(self, task: Any, stored: dict[str, float]) -> Outcome:
        """The results for a tested `task`, whose training gave the `stored` metrics."""
        return Outcome()
