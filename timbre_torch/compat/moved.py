"""The one table of released names that have moved. Nothing is imported until it is asked for."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

__all__: list[str] = []

# By the module that had it: each name, and the module that has it now, with any new name.
# Only `models` still exists. The others are where pickles of earlier releases look for classes.
MOVED_NAMES = {
    "data.corpus": {"Corpus": "data.preparation"},
    "data.note": {"Note": "data.note_clip:NoteClip"},
    "data.sdif": {"PartialsFile": "data"},
    "features.pitch_track": {"PitchTrack": "features"},
    "features.spectral": {"Frames": "features"},
    "features.tracking.tracker": {"TrackedPitch": "models"},
    "models": {
        "Description": "pipelines",
        "FoundNote": "pipelines:NoteEvent",
        "GestureClassifier": "compat.gesture_classifier",
        "Identification": "pipelines",
        "InstrumentRecognizer": "compat.recognizer",
        "Movement": "pipelines",
        "Passage": "pipelines",
        "PlayedNote": "pipelines",
        "describe": "pipelines",
        "describe_notes": "pipelines",
        "find_notes": "pipelines",
        "identify": "pipelines",
        "track_partials": "pipelines",
    },
    "models.hmm.autoregressive": {"AutoregressiveEmissions": "models"},
    "models.hmm.categorical": {"CategoricalEmissions": "models"},
    "models.hmm.counts": {"BernoulliEmissions": "models", "PoissonEmissions": "models"},
    "models.hmm.gaussian": {"GaussianEmissions": "models"},
    "models.identification.identifying": {"Identification": "pipelines", "Passage": "pipelines"},
    "models.notes.decoding": {"FoundNote": "pipelines:NoteEvent"},
    "models.playing_style.describing": {"PlayedNote": "pipelines"},
    "models.recognizer.model": {
        "InstrumentRecognizer": "compat.recognizer",
        "Opinions": "compat.recognizer:ExpertScores",
        "Recognition": "models",
    },
    "models.recognizer.network": {
        "Committee": "models.recognizer.recognizer:Ensemble",
        "_Layer": "models.recognizer.recognizer:_StackedLinear",
    },
    "models.segmental.description": {"Description": "pipelines", "Movement": "pipelines"},
    "models.segmental.explanation": {"Explanation": "models"},
    "models.segmental.gestures": {"GestureClassifier": "compat.gesture_classifier"},
    "models.sourcefilter.typical_note": {"NoteCurves": "models"},
    "tasks.recognizer.draws": {"PerformedDraws": "tasks.recognizer.sampling:EpochSampler"},
    "tasks.segmental.variations": {"Examples": "tasks.segmental.end_to_end"},
    "tasks.sourcefilter.detail": {"Detail": "tasks.sourcefilter.scoring:Resolution"},
}

# `load` and the tasks used to give the released class, and now give one of today's. By today's
# class: the released one, and the members that it lends.
RELEASED_CLASSES = {
    "NoteRecognizer": (
        "InstrumentRecognizer",
        "familiarity has_experts join opinions version weights",
    ),
    "SegmentalClassifier": (
        "GestureClassifier",
        "angles new_classifier num_states segment_features segments smoothing_seconds spans "
        "variance_floor",
    ),
    "TwoStageClassifier": ("GestureClassifier", "explain"),
}


def find_moved(module: str, name: str) -> Any:
    """What was released as `name` in `module`, for that module's `__getattr__`."""
    place = MOVED_NAMES.get(module.removeprefix("timbre_torch."), {}).get(name)
    if place is None:
        raise AttributeError(f"module '{module}' has no attribute '{name}'")
    new_module, _, new_name = place.partition(":")
    return getattr(importlib.import_module(f"timbre_torch.{new_module}"), new_name or name)


def find_member(model: Any, name: str) -> Any:
    """The `__getattr__` of a module in `RELEASED_CLASSES`."""
    released, members = RELEASED_CLASSES.get(type(model).__name__, ("", ""))
    if name not in members.split():
        return sys.modules["torch"].nn.Module.__getattr__(model, name)
    member = getattr(find_moved("models", released), name)
    return member.__get__(model) if callable(member) else member


class ReleasedClass(type):
    """The metaclass by which a released class counts its successors among its instances."""

    def __instancecheck__(cls, instance: object) -> bool:
        released, _ = RELEASED_CLASSES.get(type(instance).__name__, ("", ""))
        is_ours = cls.__module__.startswith("timbre_torch.")
        return (is_ours and released == cls.__name__) or super().__instancecheck__(instance)


class MovedModuleFinder:
    """The last of `sys.meta_path`: it stands in for the modules of `MOVED_NAMES` that are gone."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """For such a module, or for a package that held one."""
        is_gone = any(f"timbre_torch.{old}.".startswith(f"{name}.") for old in MOVED_NAMES)
        return ModuleSpec(name, self, is_package=True) if is_gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary module will do."""

    def exec_module(self, module: ModuleType) -> None:
        """Let it look its names up in the table."""
        vars(module)["__getattr__"] = lambda name: find_moved(module.__name__, name)
