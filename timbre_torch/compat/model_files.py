"""Bringing the model files and the pickled modules of earlier releases up to date."""

from typing import Any

import torch
from torch import nn

__all__: list[str] = []

# By the stored name: settings that an older file lacks, with the values that it was trained with.
ADDED_SETTINGS: dict[str, dict[str, Any]] = {
    "GestureClassifier": {"method": "two_stage", "pitch_tracker": "yin"},
    "InstrumentRecognizer": {"version": 1},
    "PartialTracker": {"mend": False},
}
_EXPERT_WEIGHTS = "harmonic_weight", "source_filter_weight", "cepstral_weight"
RELEASED_RECOGNIZER_OPTIONS = "version", "network_weight", *_EXPERT_WEIGHTS


def upgrade_header(name: str, settings: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The class in `models` that builds a stored model, and its arguments."""
    settings = ADDED_SETTINGS.get(name, {}) | settings
    if name == "InstrumentRecognizer" and not is_superseded_recognizer(settings):
        used = [key for key in settings if key not in RELEASED_RECOGNIZER_OPTIONS]
        return "NoteRecognizer", {key: settings[key] for key in used}
    if name == "GestureClassifier" and settings["method"] == "end_to_end":
        used = ["instruments", "classes"]
        return "SegmentalClassifier", {key: settings[key] for key in settings if key in used}
    if name == "GestureClassifier" and settings["method"] == "two_stage":
        return "TwoStageClassifier", {key: settings[key] for key in settings if key != "method"}
    return name, settings


def is_superseded_recognizer(options: dict[str, Any]) -> bool:
    """Whether these options of `InstrumentRecognizer` ask for more than a `NoteRecognizer` has."""
    has_experts = any(options.get(key) for key in _EXPERT_WEIGHTS)
    return options["version"] != 2 or options.get("network_weight", 1) != 1 or has_experts


def restore_hmm(model: Any, state: dict[str, Any]) -> None:
    """An HMM had no seed of its own."""
    nn.Module.__setstate__(model, {"_seed": 0} | state)


def restore_bank(bank: Any, state: dict[str, Any]) -> None:
    """An `InterpolatingStateBank` had other indices into its notes."""
    nn.Module.__setstate__(bank, state)
    if "_spans" in state:
        bank._indices = {name: index for index, name in enumerate(bank.names)}
        starts = torch.tensor([(0, 0), *bank.settings["sizes"]]).cumsum(0)
        bank.register_buffer("_starts", starts.to(bank.states.device), persistent=False)


def restore_source_filter(model: Any, state: dict[str, Any]) -> None:
    """A `SourceFilterModel` had no playable parts, and derived its settings from its attributes."""
    nn.Module.__setstate__(model, state)
    if "instruments" in state and "settings" not in state:
        blank = type(model)(["instrument"])
        model.settings = {name: state[name] for name in blank.settings}
        model.playable = None
        for hook in blank._load_state_dict_pre_hooks.values():
            model.register_load_state_dict_pre_hook(hook.hook)
