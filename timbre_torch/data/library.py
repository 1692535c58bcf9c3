"""The notes of a folder of sound files: someone's own, or a sample library as it is shipped."""

from dataclasses import dataclass, field
from pathlib import Path, PurePath

from timbre_torch.data.folders import FolderRules, splits_of, top_folder
from timbre_torch.data.instruments import Group, group_by_instrument
from timbre_torch.data.names import dynamic_mark, instrument_in_name, only, parse_name
from timbre_torch.data.noises import find_noises, names_noise
from timbre_torch.data.note import Note
from timbre_torch.data.remarks import listed, tell_left_out, tell_once
from timbre_torch.data.sfz_notes import dynamic_of, pitch_of, regions_by_sample
from timbre_torch.data.vocabulary import Role, instruments_in, is_family, role_of
from timbre_torch.errors import InputError
from timbre_torch.formats.sfz import Instrument, read_sfz

__all__: list[str] = []


@dataclass
class _Mapping:
    """What the SFZ files say about one sample. A set holds the answer of each."""

    pitches: set[int | None] = field(default_factory=set)
    dynamics: set[float | None] = field(default_factory=set)
    instruments: set[str] = field(default_factory=set)
    is_note: bool = False


def read_library(
    root: Path, sounds: list[Path], sfz_files: list[Path], rules: FolderRules
) -> list[Note]:
    """The notes among the `sounds` under `root`, helped by the `sfz_files` there."""
    library = library_folder(root)
    if library != root:
        beside = [*library.glob("*.sfz"), *library.glob("*/*.sfz")]
        sfz_files = sorted({*sfz_files, *filter(Path.is_file, beside)})
    files: dict[Path, PurePath] = {path: path.relative_to(root) for path in sounds}
    mappings, used = _read_mappings(sfz_files, files)
    presets = [path.relative_to(root) if root in path.parents else PurePath() for path in used]

    kept = _without_noises(root, library.name, [*files.values()], mappings, presets)
    groups = group_by_instrument(library.name, kept, presets)
    if len(groups) == 1:
        groups = _merged_or_apart(root, groups[0], rules)
    splits = splits_of(kept)
    notes = []
    for group in groups:
        for file, instrument in _instruments_of(root, group, mappings):
            midi, dynamic = parse_name(file.name)
            mapping = mappings.get(file, _Mapping())
            midi = only(mapping.pitches) if midi is None else midi
            dynamic = dynamic or _dynamic_in_folders(file, instrument) or only(mapping.dynamics)
            split = splits.get(file.parts[0])
            notes.append(Note(root / file, file.as_posix(), instrument, midi, dynamic, split))
    return notes


def library_folder(folder: Path) -> Path:
    """The folder itself, or the one above it if its name is such as "Samples"."""
    candidates = (folder, *folder.parents[:-1])
    return next((each for each in candidates if role_of(each.name) is not Role.WRAPPER), folder)


def _read_mappings(
    sfz_files: list[Path], files: dict[Path, PurePath]
) -> tuple[dict[PurePath, _Mapping], set[Path]]:
    """What SFZ files say about `files`, and which of them say anything."""
    mappings: dict[PurePath, _Mapping] = {}
    used = set()
    for path, instrument in _main_instruments(sfz_files).items():
        for sample, regions in regions_by_sample(instrument.regions).items():
            if sample not in files:
                continue
            used.add(path)
            mapping = mappings.setdefault(files[sample], _Mapping())
            if played := [region for region in regions if region.plays_note]:
                mapping.is_note = True
                mapping.pitches.add(pitch_of(played))
                mapping.dynamics.add(dynamic_of(played))
                mapping.instruments |= instruments_in(path.stem)
    return mappings, used


def _main_instruments(sfz_files: list[Path]) -> dict[Path, Instrument]:
    """Without those that others include, which mean something else when read alone."""
    instruments, faults = {}, {}
    for path in sfz_files:
        try:
            instruments[path] = read_sfz(path)
        except InputError as error:
            faults[path] = error
    included = {path for each in instruments.values() for path in each.included}
    if unused := sorted(faults.keys() - included):
        tell_once(f"warning: SFZ files not used: {len(unused)}, such as {faults[unused[0]]}")
    return {path: each for path, each in instruments.items() if path not in included}


def _without_noises(
    root: Path,
    library_name: str,
    files: list[PurePath],
    mappings: dict[PurePath, _Mapping],
    presets: list[PurePath],
) -> list[PurePath]:
    tops = {file.parts[0] if len(file.parts) > 1 else "" for file in files}
    # Whoever names a folder of noises, or one of files alone, wants what it holds.
    if names_noise(library_name) or (tops == {""} and not presets):
        return files
    # Where all sounds lie in named folders and nothing marks a library, those folders are classes.
    in_library = (
        any(not top or role_of(top) is not Role.NAME for top in tops)
        or any(len(preset.parts) <= 1 for preset in presets)
        or bool(instruments_in(library_name))
    )
    # An SFZ file marks its top folder as a library, or the root if that folder holds no sounds.
    marked = {x.parts[0] if x.parts and x.parts[0] in tops else "" for x in presets}
    samples = {
        file
        for file in files
        if marked & {"", file.parts[0]}
        or Role.WRAPPER in map(role_of, (root.name, *file.parent.parts))
    }
    noises = find_noises(files, samples, in_library=in_library)
    noises |= {file for file, mapping in mappings.items() if not mapping.is_note}
    if len(noises) == len(files):
        return files
    tell_left_out(root, noises)
    return [file for file in files if file not in noises]


def _instruments_of(
    root: Path, group: Group, mappings: dict[PurePath, _Mapping]
) -> list[tuple[PurePath, str]]:
    """Each file's instrument: the group's, unless the files of a library say that they differ."""
    as_one = [(file, group.name) for file in group.files]
    if role_of(group.name) is Role.ARTICULATION:  # a class, whatever plays it
        return as_one
    named = {file: _instrument_named(file, mappings.get(file, _Mapping())) for file in group.files}
    found = {name for name in named.values() if name}
    if len(found - {"bass"}) < 2:  # which may be a register
        return as_one
    is_mixed_library = group.is_library or is_family(group.name)
    if is_mixed_library and all(named.values()) and len(instruments_in(group.name)) != 1:
        return [*named.items()]
    mixture = f"'{group.name}' is taken as one instrument, but its files name {listed(found)}"
    tell_once(f"warning: {root}: {mixture}. A manifest can tell them apart")
    return as_one


def _instrument_named(file: PurePath, mapping: _Mapping) -> str:
    """The one instrument in the file's name, its SFZ files' names or its folder's, or nothing."""
    in_name = instruments_in(instrument_in_name(file.name))
    for instruments in (in_name, mapping.instruments, *map(instruments_in, file.parts[-2::-1])):
        if len(instruments) == 1:
            return min(instruments)
    return ""


def _merged_or_apart(root: Path, group: Group, rules: FolderRules) -> list[Group]:
    """The only instrument, or its top folders. Those are classes as a rule, so say if not."""
    tops: dict[str, list[PurePath]] = {}
    for file in group.files:
        tops.setdefault(top_folder(root, file), []).append(file)
    if sum(role_of(top) is not Role.WRAPPER for top in tops) < 2 or splits_of(group.files):
        return [group]
    if rules.keep_apart(group.name, {*tops}):
        return [Group(top, files, is_library=False) for top, files in tops.items()]
    if not group.is_library:
        merged = f"the folders {listed(tops)} are taken as one instrument"
        tell_once(f"{root}: {merged}. data.libraries=false keeps them apart")
    return [group]


def _dynamic_in_folders(file: PurePath, instrument: str) -> float | None:
    # "piano" may be the instrument.
    folders = [name for name in file.parent.parts if name != instrument and name.lower() != "piano"]
    return only({dynamic_mark(name) for name in folders})
