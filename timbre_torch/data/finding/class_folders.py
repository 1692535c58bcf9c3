"""Folders that someone made to be classes, splits or players, as opposed to a sample library's."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import NamedTuple
from unicodedata import normalize

from timbre_torch.data.finding import names
from timbre_torch.data.finding.names import Role, role_of
from timbre_torch.data.messages import join_names, tell_once
from timbre_torch.data.note_clip import SPLIT_NAMES, NoteClip

__all__: list[str] = []


class FolderRules(NamedTuple):
    """How the folders under a root become classes.

    Attributes:
        libraries: False makes each top folder a class, and ignores the other rules.
        gestures: Whether they are gestures, which are never merged or left out.
        groups: Whether a level of folders above or below the gestures may be their players.
        known: The classes of the model, if it is trained.
        keep_apart: Given an instrument and the top folders that would be merged into it, whether
            those are the classes instead.
    """

    libraries: bool = True
    gestures: bool = False
    groups: bool = False
    known: Collection[str] | None = None
    keep_apart: Callable[[str, set[str]], bool] = lambda instrument, folders: False


def read_gestures(root: Path, sounds: list[Path], rules: FolderRules) -> list[NoteClip]:
    """The `sounds` under `root`, each in the class of its first folder but a split or a wrapper.

    With `rules.groups`, the first two such folders may be a class and a group, in either order.
    """
    files = [path.relative_to(root) for path in sounds]
    splits = split_folders(files)
    paths = []
    for file in files:
        folders = [normalize("NFKC", name) for name in file.parent.parts[1 if splits else 0 :]]
        named = [name for name in folders if role_of(name) is not Role.WRAPPER]
        paths.append(named or [normalize("NFKC", root.name)])
    classes, groups = [path[0] for path in paths], [""] * len(paths)
    advice = None
    if rules.groups and _top_folders_are_groups(paths, rules.known):
        classes, groups = [path[1] for path in paths], classes
        advice = "data.groups=false takes the top folders instead"
    elif rules.groups and _second_folders_are_groups(paths):
        groups = [path[1] if len(path) > 1 else "" for path in paths]
        advice = "If the top folders are the players, list them: 'data.root=[FIRST,SECOND]'"
    if advice and rules.known is None:
        tell_once(f"{root}: the gesture classes are {join_names(set(classes))}. {advice}")
    return [
        replace(note_from_file(root, file, name), split=splits.get(file.parts[0]), group=group)
        for file, name, group in zip(files, classes, groups, strict=True)
    ]


def note_from_file(root: Path, file: PurePath, instrument: str) -> NoteClip:
    """The whole of `file`, which is relative to `root`, with the pitch and dynamic in its name."""
    return NoteClip(root / file, file.as_posix(), instrument, *names.parse_filename(file.name))


def top_folder(root: Path, file: PurePath) -> str:
    """The name of the first folder of `file`, which is relative to `root`, or else the root's."""
    return normalize("NFKC", file.parts[0] if len(file.parts) > 1 else root.name)


def split_folders(files: Collection[PurePath]) -> dict[str, str]:
    """The split of each top folder, if they are "train" and "test" or the like."""
    splits = {file.parts[0]: SPLIT_NAMES.get(file.parts[0].casefold(), "") for file in files}
    return splits if all(splits.values()) and {"train", "test"} <= {*splits.values()} else {}


def _top_folders_are_groups(paths: Sequence[list[str]], known: Collection[str] | None) -> bool:
    """Whether `paths` of folders are `speaker/gesture`, as against `gesture/speaker`.

    Both look alike, so the names decide: a trained model's `known` classes, or their words.
    """
    if not all(len(path) > 1 for path in paths):
        return False
    top, second = {path[0] for path in paths}, {path[1] for path in paths}
    classes = {name.casefold() for name in known or ()}
    known_at_top = classes.intersection(map(str.casefold, top))
    known_below = classes.intersection(map(str.casefold, second))
    if known_at_top or known_below:
        return len(known_below) > len(known_at_top)
    if all(names.split_words(name) and role_of(name) is Role.ARTICULATION for name in top):
        return False
    is_shared = len({tuple(path[:2]) for path in paths}) > len(second)
    can_be_classes = len(second) > 1 and (is_shared or len(top) == 1)
    return can_be_classes and _gesture_score(second) > _gesture_score(top)


def _gesture_score(folders: set[str]) -> float:
    """From -1 if all `folders` are named like players to 1 if all are named like gestures."""
    votes = [names.mentions_shape(name) - names.mentions_player(name) for name in folders]
    return sum(votes) / len(votes)


def _second_folders_are_groups(paths: Sequence[list[str]]) -> bool:
    """Whether most `paths` are `gesture/player`, with players whom the classes share."""
    deep = [path for path in paths if len(path) > 1]
    if 2 * len(deep) <= len(paths) or any(role_of(path[1]) is Role.LAYER for path in deep):
        return False
    return len({tuple(path[:2]) for path in deep}) > len({path[1] for path in deep}) > 1
