"""`data.libraries=false`: the files and classes that the first release found in a folder.

Its runs are resumed and scored with that option, since one file more or less moves their split.
"""

from pathlib import Path

import soundfile

from timbre_torch.data.finding.class_folders import note_from_file, top_folder
from timbre_torch.data.note_clip import NoteClip

__all__: list[str] = []

_IGNORED_SUFFIXES = {".mov", ".3gp", ".weba", ".mka"}
_UNDECODED_SUFFIXES = {".m4a", ".mp4", ".aac", ".webm"}  # listed and split, and then skipped


def read_top_folders(root: Path, sounds: list[Path]) -> list[NoteClip]:
    """The `sounds` under `root`, each in the class of its top folder."""
    files = [x.relative_to(root) for x in sounds if x.suffix.lower() not in _IGNORED_SUFFIXES]
    return [note_from_file(root, file, top_folder(root, file)) for file in files]


def needs_later_decoder(path: Path) -> bool:
    """Whether the first release skipped the file for its format, which goes by its content."""
    if path.suffix.lower() not in _UNDECODED_SUFFIXES | _IGNORED_SUFFIXES:
        return False
    try:
        with path.open("rb") as file:
            soundfile.info(file)
    except (OSError, soundfile.SoundFileError) as error:
        return not isinstance(error, OSError)
    return False
