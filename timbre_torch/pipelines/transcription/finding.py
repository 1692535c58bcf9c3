from timbre_torch.pipelines.transcription.note_finder import find_notes as find_notes  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.pipelines.transcription.note_finder import transcribe as transcribe  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.pipelines.transcription.note_finder import decode_notes as decoded  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.pipelines.transcription.note_finder import analyse_frames as gather_evidence  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
