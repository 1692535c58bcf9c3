"""The notes of a folder of sound files: someone's own, or a sample library as it is shipped."""

from dataclasses import dataclass, field
from pathlib import Path, PurePath

from timbre_torch.data.batching import group_by
from timbre_torch.data.finding import names
from timbre_torch.data.finding.class_folders import FolderRules, split_folders, top_folder
from timbre_torch.data.finding.instrument_folders import Instrument, group_by_instrument
from timbre_torch.data.finding.names import Role, instruments_in, role_of, sole_value
from timbre_torch.data.finding.non_note_samples import find_non_notes, is_noise_name, tell_left_out
from timbre_torch.data.finding.sfz import sample_dynamic, sample_pitch
from timbre_torch.data.messages import join_names, plural, tell_once
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.errors import InputError
from timbre_torch.formats.note_names import try_parse_dynamic_mark
from timbre_torch.formats.sfz.regions import SfzFile, read_sfz

__all__: list[str] = []


@dataclass
class _Mapping:
    """What the SFZ files say about one sample. A set holds the answer of each."""

    pitches: set[int | None] = field(default_factory=set)
    dynamics: set[float | None] = field(default_factory=set)
    instruments: set[str] = field(default_factory=set)
    is_note: bool = False


_Mappings = dict[PurePath, _Mapping]


def read_library(
    root: Path, sounds: list[Path], sfz_files: list[Path], rules: FolderRules
) -> list[NoteClip]:
    """The notes among the `sounds` under `root`, helped by the `sfz_files` there."""
    library = library_folder(root)
    if library != root:
        beside = [*library.glob("*.sfz"), *library.glob("*/*.sfz")]
        sfz_files = sorted({*sfz_files, *filter(Path.is_file, beside)})
    files: dict[Path, PurePath] = {path: path.relative_to(root) for path in sounds}
    mappings, used = _map_samples(sfz_files, files)
    presets = [path.relative_to(root) if root in path.parents else PurePath() for path in used]

    kept = _drop_non_notes(root, [*files.values()], mappings, presets)
    instruments = group_by_instrument(library.name, kept, presets)
    if len(instruments) == 1:
        instruments = _top_classes(root, instruments[0], rules)
    splits = split_folders(kept)
    notes = []
    for instrument in instruments:
        for file, label in _label_files(root, instrument, mappings).items():
            midi, dynamic = names.parse_filename(file.name)
            mapping = mappings.get(file, _Mapping())
            midi = sole_value(mapping.pitches) if midi is None else midi
            dynamic = dynamic or _folder_dynamic(file, label) or sole_value(mapping.dynamics)
            split = splits.get(file.parts[0])
            notes.append(NoteClip(root / file, file.as_posix(), label, midi, dynamic, split))
    return notes


def library_folder(folder: Path) -> Path:
    """The folder itself, or the one above it if its name is such as "Samples"."""
    candidates = (folder, *folder.parents[:-1])
    return next((each for each in candidates if role_of(each.name) is not Role.WRAPPER), folder)


def _map_samples(sfz_files: list[Path], files: dict[Path, PurePath]) -> tuple[_Mappings, set[Path]]:
    """What SFZ files say about `files`, and which of them say anything."""
    mappings: _Mappings = {}
    used = set()
    for path, sfz in _read_main_files(sfz_files).items():
        for sample, regions in group_by(sfz.regions, lambda region: region.sample).items():
            if sample not in files:
                continue
            used.add(path)
            mapping = mappings.setdefault(files[sample], _Mapping())
            if played := [region for region in regions if region.plays_note]:
                mapping.is_note = True
                mapping.pitches.add(sample_pitch(played))
                mapping.dynamics.add(sample_dynamic(played))
                mapping.instruments |= instruments_in(path.stem)
    return mappings, used


def _read_main_files(sfz_files: list[Path]) -> dict[Path, SfzFile]:
    """All but those that others include, which mean something else when read alone."""
    parsed, errors = {}, {}
    for path in sfz_files:
        try:
            parsed[path] = read_sfz(path)
        except InputError as error:
            errors[path] = error
    included = {path for sfz in parsed.values() for path in sfz.included}
    if ignored := sorted(errors.keys() - included):
        count = plural(len(ignored), "unreadable SFZ file")
        tell_once(f"warning: ignored {count}, such as {errors[ignored[0]]}")
    return {path: sfz for path, sfz in parsed.items() if path not in included}


def _drop_non_notes(
    root: Path, files: list[PurePath], mappings: _Mappings, presets: list[PurePath]
) -> list[PurePath]:
    """`files` without release tails and noises. `presets` are the SFZ files that play any."""
    library_name = library_folder(root).name
    tops = {file.parts[0] if len(file.parts) > 1 else "" for file in files}
    # If the root is a folder of noises, or holds only files, the user wants all of them.
    if is_noise_name(library_name) or (tops == {""} and not presets):
        return files
    # Where all sounds lie in named folders and nothing marks a library, those folders are classes.
    in_library = (
        any(not top or role_of(top) is not Role.NAME for top in tops)
        or any(len(preset.parts) <= 1 for preset in presets)
        or bool(instruments_in(library_name))
    )
    # An SFZ file marks its top folder as a library, or the root if that folder holds no sounds.
    marked = {x.parts[0] if x.parts and x.parts[0] in tops else "" for x in presets}
    library_files = {
        file
        for file in files
        if marked & {"", file.parts[0]}
        or Role.WRAPPER in map(role_of, (root.name, *file.parent.parts))
    }
    non_notes = find_non_notes(files, library_files, in_library=in_library)
    non_notes |= {file for file, mapping in mappings.items() if not mapping.is_note}
    if len(non_notes) == len(files):
        return files
    tell_left_out(root, non_notes)
    return [file for file in files if file not in non_notes]


def _label_files(root: Path, instrument: Instrument, mappings: _Mappings) -> dict[PurePath, str]:
    """Each file's instrument: its folder's, unless the files of a library say that they differ."""
    name, files = instrument.name, instrument.files
    as_one = dict.fromkeys(files, name)
    if role_of(name) is Role.ARTICULATION:  # a class, whichever instruments play it
        return as_one
    named = {file: _named_instrument(file, mappings.get(file, _Mapping())) for file in files}
    found = set(named.values()) - {""}
    if len(found - {"bass"}) < 2:  # "bass" may be a register
        return as_one
    is_mixed_library = instrument.is_library or names.is_family(name)
    if is_mixed_library and all(named.values()) and len(instruments_in(name)) != 1:
        return named
    mixed = f"'{name}' is treated as one instrument, but its files name {join_names(found)}"
    tell_once(f"warning: {root}: {mixed}. A manifest can tell them apart")
    return as_one


def _named_instrument(file: PurePath, mapping: _Mapping) -> str:
    """The one instrument in the file's name, its SFZ files' names or its folders', or nothing."""
    in_name = instruments_in(names.instrument_in_filename(file.name))
    in_folders = map(instruments_in, reversed(file.parent.parts))
    for instruments in (in_name, mapping.instruments, *in_folders):
        if len(instruments) == 1:
            return min(instruments)
    return ""


def _top_classes(root: Path, instrument: Instrument, rules: FolderRules) -> list[Instrument]:
    """The collection's only instrument, or its top folders if `rules` make those the classes."""
    tops = group_by(instrument.files, lambda file: top_folder(root, file))
    if sum(role_of(top) is not Role.WRAPPER for top in tops) < 2 or split_folders(instrument.files):
        return [instrument]
    if rules.keep_apart(instrument.name, {*tops}):
        return [Instrument(top, files, is_library=False) for top, files in tops.items()]
    if not instrument.is_library:
        merged = f"the folders {join_names(tops)} are treated as one instrument"
        tell_once(f"{root}: {merged}. data.libraries=false keeps them apart")
    return [instrument]


def _folder_dynamic(file: PurePath, instrument: str) -> float | None:
    # "piano" may be the instrument.
    folders = [name for name in file.parent.parts if name != instrument and name.lower() != "piano"]
    return sole_value({try_parse_dynamic_mark(name) for name in folders})
