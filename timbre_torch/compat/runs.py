"""The options with which a run of an earlier release is resumed or evaluated."""

from typing import Any

from timbre_torch.progress import print_status

__all__: list[str] = []

# Options that format version 1 began without, and the values that do as it did.
ADDED_DATA_OPTIONS = {"cut": False, "correct_octaves": False, "libraries": False, "groups": False}
_ADDED_MODEL_OPTIONS: dict[str, dict[str, Any]] = {
    "sourcefilter": {"optimizer": "preconditioned", "batch_size": 1, "playable": False},
    "segmental": {"pitch_tracker": "yin", "method": "two_stage"},
    "partials": {"mend": False},
    "recognizer": {"version": 1, "excerpts": 0, "left_out": None},
}
# By model: options whose default was a number, and is now null.
_FORMER_DEFAULTS = {
    "sourcefilter": {"filter_octaves": 1 / 12, "smoothness": 0.3},
    "recognizer": {"harmonic_weight": 0.3, "source_filter_weight": 0.2, "cepstral_weight": 0.5},
}


def options_to_resume(
    config: dict[str, Any], resumed: dict[str, Any], group: str
) -> dict[str, Any]:
    """The "model" or "data" options of `config`, as the release of the `resumed` run had them."""
    given, stored = config[group], resumed.get(group)
    if not isinstance(stored, dict) or stored.get("name") != given.get("name"):
        return dict(given)
    name = stored.get("name", "")
    added = ADDED_DATA_OPTIONS if group == "data" else _ADDED_MODEL_OPTIONS.get(name, {})
    former = {key: value for key, value in added.items() if key not in stored}
    for key, value in former.items():
        if given.get(key) not in (value, None):
            print_status(f"this run began before {group}.{key} existed, so it goes on with {value}")
    for key, value in _FORMER_DEFAULTS.get(name, {}).items():
        if given.get(key) is None and stored.get(key) == value:
            former[key] = value
    return given | former
