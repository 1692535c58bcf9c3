"""From the name and settings in a model file of any version to today's."""

from typing import Any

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
