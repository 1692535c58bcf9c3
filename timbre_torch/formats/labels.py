"""Audacity's label tracks."""

from collections.abc import Iterable

__all__: list[str] = []


def label_track(labels: Iterable[tuple[float, float, str]]) -> str:
    """A line for each label: its start and end in seconds, and its text."""
    return "".join(f"{start:.6f}\t{end:.6f}\t{text}\n" for start, end, text in labels)
