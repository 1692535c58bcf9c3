"""The `data.*` options of a run, and the notes of the one or more collections that they name."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from timbre_torch.data.finding.class_folders import FolderRules
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import require
from timbre_torch.text import printable_name

__all__: list[str] = []


class DataSource(NamedTuple):
    """Where notes come from and how they are split: the `data` options, and the seed."""

    root: str | list[str] | None
    instruments: list[str] | None
    test_fraction: float
    validation_fraction: float
    cache_dir: str | None
    seed: int
    description: str | None = None
    """What to call the notes, if not by their roots."""
    cut: bool = False
    note_tables: bool = True
    correct_octaves: bool = False
    libraries: bool = True
    classifies: Literal["instruments", "gestures"] | None = None
    """What the model tells apart, if it is a classifier."""
    groups: bool = False
    """Whether gestures are split by who made them."""

    @property
    def has_groups(self) -> bool:
        """Whether `groups` applies."""
        return self.groups and self.classifies == "gestures"

    def roots(self) -> list[str | None]:
        """Each collection's root."""
        return [*self.root] if isinstance(self.root, list) else [self.root]

    def describe(self) -> str:
        """The roots, for messages."""
        return self.description or " and ".join(root or "the demo notes" for root in self.roots())

    def collections(self) -> dict[str, str | None]:
        """Each root, keyed by the `collection` of its notes. A single one has no name."""
        roots = self.roots()
        if len(roots) == 1:
            return {"": roots[0]}
        different = roots and len(set(roots)) == len(roots)
        require(different, "data.root must list different collections")
        names = [collection_name(root) for root in roots]
        return {
            name if names.count(name) == 1 else f"{name}-{number}": root
            for number, (root, name) in enumerate(zip(roots, names, strict=True), 1)
        }

    def list_notes(self, known: Collection[str] | None = None) -> list[NoteClip]:
        """The notes of all collections, for a model that is new or has the `known` instruments.

        Top folders are not merged if they are what the model knows, or a classifier's only classes.
        """
        rules = FolderRules(self.libraries, self.classifies == "gestures", self.has_groups, known)
        if known is not None:
            return self._read(rules._replace(keep_apart=partial(_knows_only_folders, known)))
        if not self.classifies:
            return self._read(rules)
        if len(self.roots()) > 1:
            notes = self._read(rules)
            if len({note.instrument for note in notes}) > 1:
                return notes
        return self._read(rules._replace(keep_apart=lambda instrument, folders: True))

    def skips_format(self, path: Path) -> bool:
        """Whether `libraries=False` rules out decoding the file."""
        if self.libraries:
            return False
        from timbre_torch.compat.top_folders import needs_later_decoder

        return needs_later_decoder(path)

    def _read(self, rules: FolderRules) -> list[NoteClip]:
        """Join the collections. An instrument keeps the spelling of the first that has it."""
        if len(self.roots()) == 1:
            return read_collection(self.roots()[0], rules=rules)
        notes = []
        spelling: dict[str, str] = {}
        for name, root in self.collections().items():
            for note in read_collection(root, rules=rules):
                instrument = spelling.setdefault(note.instrument.casefold(), note.instrument)
                full_name = f"{name}/{note.name}"
                notes.append(replace(note, name=full_name, instrument=instrument, collection=name))
        return notes


def collection_name(root: str | None) -> str:
    """A short name for the collection at `root`."""
    if root is None:
        return "demo"
    path = Path(root).expanduser().absolute()
    is_manifest = path.name.lower() == "manifest.csv"
    return printable_name(path.parent.name if is_manifest else path.name.removesuffix(".csv"))


def _knows_only_folders(known: Collection[str], instrument: str, folders: set[str]) -> bool:
    """Whether a model knows one of `folders`, but not the `instrument` that they would become."""
    names = {name.casefold() for name in known}
    return instrument.casefold() not in names and any(x.casefold() in names for x in folders)
