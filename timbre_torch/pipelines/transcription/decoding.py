from timbre_torch.pipelines.transcription.note_finder import WARNINGS as WARNINGS  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.pipelines.transcription.note_finder import Transcription as Transcription  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
