"""One recording in, a result out. The models score, and the rules around them live here."""

from timbre_torch.note_event import NoteEvent
from timbre_torch.pipelines.description.movements import Description, Movement, describe
from timbre_torch.pipelines.description.played_notes import PlayedNote, describe_notes
from timbre_torch.pipelines.identification.recordings import Identification, Passage, identify
from timbre_torch.pipelines.tracking import track_partials
from timbre_torch.pipelines.transcription.note_finder import find_notes

__all__ = [
    "Description",
    "Identification",
    "Movement",
    "NoteEvent",
    "Passage",
    "PlayedNote",
    "describe",
    "describe_notes",
    "find_notes",
    "identify",
    "track_partials",
]
