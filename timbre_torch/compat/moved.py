"""The one table of released names that have moved. Nothing is imported until it is asked for."""

import importlib
from typing import Any

__all__: list[str] = []

# By the module that released it: each name, and where it is now.
MOVED_NAMES = {
    "timbre_torch.models": {
        "Description": "pipelines:Description",
        "FoundNote": "pipelines:NoteEvent",
        "Identification": "pipelines:Identification",
        "Movement": "pipelines:Movement",
        "Passage": "pipelines:Passage",
        "PlayedNote": "pipelines:PlayedNote",
        "describe": "pipelines:describe",
        "describe_notes": "pipelines:describe_notes",
        "find_notes": "pipelines:find_notes",
        "identify": "pipelines:identify",
        "track_partials": "pipelines:track_partials",
    },
}


def find_moved(module: str, name: str) -> Any:
    """What `module.name` was released as, for that module's `__getattr__`."""
    if name not in MOVED_NAMES[module]:
        raise AttributeError(f"module '{module}' has no attribute '{name}'")
    place, attribute = MOVED_NAMES[module][name].split(":")
    return getattr(importlib.import_module(f"timbre_torch.{place}"), attribute)
