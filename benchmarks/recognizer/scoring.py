"""Labels as `identify` prints them, and figures of those."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics.functional.classification import binary_calibration_error

from timbre_torch import audio
from timbre_torch.data.batching import parallel_map
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.pipelines import Identification, identify
from timbre_torch.pipelines.identification.decision import family_of

Sound = tuple[Tensor, int]


class Answer(NamedTuple):
    """The true instrument, and what was said."""

    instrument: str
    found: Identification

    def is_right(self) -> bool:
        """By the printed label."""
        return self.found.label == self.instrument

    def best(self) -> tuple[str, float]:
        """The likeliest instrument, whatever the label."""
        return max(self.found.probabilities.items(), key=lambda item: item[1])

    def abstains(self) -> bool:
        """Whether the label names no instrument."""
        return self.found.label not in self.found.probabilities


def heard(model: Any, instrument: str, sound: Sound) -> Answer:
    """The answer for one sound."""
    found: Any = identify(*sound, model=model)
    return Answer(instrument, found)


def answers(
    model: Any, files: Sequence[NoteClip], change: Callable[[Tensor, int], Sound] = lambda *x: x
) -> list[Answer]:
    """The answer for each of the `files`, after a `change`."""
    return list(
        parallel_map(lambda x: heard(model, x.instrument, change(*audio.read(x.path))), files)
    )


def balanced(said: Sequence[Answer], counts: Callable[[Answer], bool] = Answer.is_right) -> float:
    """The mean over the instruments of the share that `counts`."""
    own = defaultdict(list)
    for answer in said:
        own[answer.instrument].append(counts(answer))
    return fmean(map(fmean, own.values()))


def calibration_error(said: Sequence[Answer]) -> float:
    """Of the likeliest instrument's probability, over ten bins."""
    confidence = torch.tensor([answer.best()[1] for answer in said]).clamp_max(1)
    right = torch.tensor([answer.best()[0] == answer.instrument for answer in said])
    return binary_calibration_error(confidence, right, 10).item()


def summary(said: Sequence[Answer]) -> str:
    """One line of figures."""
    forced = balanced(said, lambda answer: answer.best()[0] == answer.instrument)
    return (
        f"{len(said)} sounds of {len({answer.instrument for answer in said})} instruments: "
        f"{balanced(said):.3f} by the label, {forced:.3f} by the likeliest, "
        f"{fmean(map(Answer.abstains, said)):.3f} with no instrument named, "
        f"calibration error {calibration_error(said):.3f}"
    )


def doubt(said: Sequence[Answer]) -> str:
    """How answers that name no instrument divide, and how sure the others are."""
    unknown = fmean(answer.found.label in ("unknown", "none") for answer in said)
    family = fmean(answer.found.label == family_of(answer.instrument) for answer in said)
    given = [x.found.family == family_of(x.instrument) for x in said if x.found.family]
    named = [answer.found.probability for answer in said if not answer.abstains()]
    return (
        f"{len(said)} sounds: {unknown:.2f} unknown or none, {family:.2f} the right family, "
        f"{len(named) / len(said):.2f} an instrument, at {fmean(named or [0]):.2f}; "
        f"{len(given) / len(said):.2f} have a family, which is right in {fmean(given or [0]):.2f}"
    )
