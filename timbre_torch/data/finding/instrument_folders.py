"""Which of a collection's folders are its instruments."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import NamedTuple
from unicodedata import normalize

from timbre_torch.data.finding import names
from timbre_torch.data.finding.names import Role, instruments_in, role_of

__all__: list[str] = []


class Instrument(NamedTuple):
    """One instrument's sound files."""

    name: str
    files: list[PurePath]
    is_library: bool
    parent: str = ""
    """The name of the folder that holds it beside other instruments."""


@dataclass
class _Folder:
    name: str
    files: list[PurePath] = field(default_factory=list)
    folders: dict[str, "_Folder"] = field(default_factory=dict)
    has_sfz: bool = False
    is_wrapped: bool = False
    """Its content lay in a folder such as "Samples"."""

    @property
    def is_library(self) -> bool:
        return self.has_sfz or self.is_wrapped

    def all_files(self) -> list[PurePath]:
        return self.files + [file for each in self.folders.values() for file in each.all_files()]

    def instruments_below(self) -> set[str]:
        found: set[str] = set()
        for each in self.folders.values():
            if self.role_of(each) is Role.NAME:
                found |= instruments_in(each.name)
            found |= each.instruments_below()
        return found

    def role_of(self, child: "_Folder") -> Role:
        if child.name.casefold() == "piano" and "forte" in map(str.casefold, self.folders):
            return Role.LAYER
        return role_of(child.name)

    def add(self, child: "_Folder") -> None:
        """Put `child` inside, merged with any folder of its name."""
        existing = self.folders.get(child.name)
        self.folders[child.name] = existing.merge(child) if existing else child

    def merge(self, other: "_Folder") -> "_Folder":
        """A copy, with the content of `other` added."""
        has_sfz, is_wrapped = self.has_sfz or other.has_sfz, self.is_wrapped or other.is_wrapped
        files = self.files + other.files
        result = _Folder(self.name, files, dict(self.folders), has_sfz, is_wrapped)
        for each in other.folders.values():
            result.add(each)
        return result

    def flatten(self, roles: Collection[Role]) -> "_Folder":
        """A copy in which each folder that has one of `roles` is replaced by its content."""
        result = replace(self, folders={})
        for each in self.folders.values():
            if (role := self.role_of(each)) in roles:
                result = result.merge(each.flatten(roles))
                result.is_wrapped |= role is Role.WRAPPER
            else:
                result.add(each)
        return result


def group_by_instrument(
    root_name: str, files: list[PurePath], sfz_files: list[PurePath]
) -> list[Instrument]:
    """Sort sound `files` into instruments. All paths are relative to the folder `root_name`."""
    root = _build_tree(root_name, files, sfz_files).flatten([Role.WRAPPER])
    while root.folders and all(root.role_of(each) is Role.LAYER for each in root.folders.values()):
        root = root.flatten([Role.WRAPPER, Role.LAYER])
    found = _as_classes(root) if _holds_classes(root) else _find_instruments(root, is_root=True)
    return _disambiguate([instrument for instrument in found if instrument.files])


def _build_tree(name: str, files: list[PurePath], sfz_files: list[PurePath]) -> _Folder:
    root = _Folder(normalize("NFKC", name))
    for file in files:
        folder = root
        for part in file.parent.parts:
            child = _Folder(normalize("NFKC", part))
            folder = folder.folders.setdefault(child.name, child)
        folder.files.append(file)
    for file in sfz_files:
        # One that lies in "Programs" belongs to the nearest folder above that holds sounds.
        folder = root
        for part in file.parent.parts:
            if (key := normalize("NFKC", part)) not in folder.folders:
                break
            folder = folder.folders[key]
        folder.has_sfz = True
    return root


def _holds_classes(root: _Folder) -> bool:
    """Whether someone sorted the sounds into the root's folders, as opposed to a library."""
    folders = [*root.folders.values()]
    if root.has_sfz:
        return False
    if _majority(names.is_gesture(each.name) for each in folders):
        return True
    if root.is_wrapped:
        return False
    variants = [each for each in folders if root.role_of(each) is not Role.NAME]
    if any(len(each.instruments_below()) > 1 for each in variants):
        return False
    is_lone = len(folders) == 1 and not root.files and not variants
    if is_lone and folders[0].instruments_below() and not instruments_in(folders[0].name):
        return False
    return not (instruments_in(root.name) and _mostly_articulations(root))


def _as_classes(root: _Folder) -> Iterator[Instrument]:
    """The root's folders as classes, but for those that hold several instruments."""
    yield Instrument(root.name, root.files, is_library=False)
    # A folder of several instruments is a library, and then so are those beside it.
    are_libraries = any(len(each.instruments_below()) > 1 for each in root.folders.values())
    for each in root.folders.values():
        if root.role_of(each) is Role.NAME:
            yield from _find_instruments(each, look_inside=are_libraries)
        else:
            yield Instrument(each.name, each.all_files(), is_library=False)


def _find_instruments(
    folder: _Folder, *, is_root: bool = False, look_inside: bool = True, parent: str = ""
) -> Iterator[Instrument]:
    """The folder as one instrument, or the instruments that it holds.

    With `look_inside`, a folder that holds only "cello" gives that name and not its own.
    """
    has_articulations = _mostly_articulations(folder.flatten([Role.WRAPPER]))
    folder = _merge_articulations(folder.flatten([Role.WRAPPER, Role.LAYER, Role.ARTICULATION]))
    children, below = [*folder.folders.values()], folder.instruments_below()
    may_hold_others = is_root or folder.is_library

    if len(instruments_in(folder.name)) == 1 and not (may_hold_others and len(below) > 1):
        holds_several = False
    elif names.is_family(folder.name):
        holds_several = True
    elif len(children) == 1 and not folder.files:
        yield from _unwrap(folder, is_root=is_root, look_inside=look_inside, parent=parent)
        return
    else:
        holds_several = bool(below) or (
            may_hold_others and len(children) > 1 and not has_articulations
        )

    if not holds_several:
        yield Instrument(folder.name, folder.all_files(), folder.is_library, parent)
        return
    yield Instrument(folder.name, folder.files, folder.is_library, parent)
    for each in children:
        yield from _find_instruments(each, parent=folder.name)


def _unwrap(
    outer: _Folder, *, is_root: bool, look_inside: bool, parent: str
) -> Iterator[Instrument]:
    """Look through a folder that holds one folder and nothing else."""
    (inner,) = outer.folders.values()
    if len(instruments_in(inner.name)) == 1 and len(inner.instruments_below()) < 2:
        name = inner.name if look_inside else outer.name
        yield Instrument(name, inner.all_files(), outer.is_library, parent)
        return
    is_generic = role_of(outer.name) is not Role.NAME or (is_root and not outer.is_library)
    name = inner.name if is_generic or names.is_family(inner.name) else outer.name
    merged = replace(outer, name=name, folders={}).merge(inner)
    if is_root and not merged.has_sfz and _majority(map(names.is_gesture, merged.folders)):
        yield from _as_classes(merged)
    else:
        yield from _find_instruments(
            merged, is_root=is_root, look_inside=look_inside, parent=parent
        )


def _merge_articulations(folder: _Folder) -> _Folder:
    """Make one folder "cello" of "cello_arco" and "cello_pizz"."""
    stems = Counter(map(names.strip_articulation, folder.folders))
    result = replace(folder, folders={})
    for name, each in folder.folders.items():
        if stems[stem := names.strip_articulation(name)] > 1:
            name = stem
        result.add(replace(each, name=name))
    return result


def _mostly_articulations(folder: _Folder) -> bool:
    stems = set(map(names.strip_articulation, folder.folders))
    if len(stems) == 1 and len(folder.folders) > 1:  # as "viola_arco" and "viola_pizz"
        return True
    return _majority(folder.role_of(each) is not Role.NAME for each in folder.folders.values())


def _majority(conditions: Iterable[bool]) -> bool:
    counts = Counter(conditions)
    return counts[True] > counts[False]


def _disambiguate(instruments: list[Instrument]) -> list[Instrument]:
    """Two libraries' "piano" are one instrument, but their "green" are not."""
    counts = Counter(instrument.name for instrument in instruments)
    spellings: dict[str, str] = {}
    result = []
    for instrument in instruments:
        name = instrument.name
        if instruments_in(name):
            name = spellings.setdefault(name.casefold(), name)
        elif counts[name] > 1 and instrument.parent:
            name = f"{instrument.parent} {name}"
        result.append(instrument._replace(name=name))
    return result
