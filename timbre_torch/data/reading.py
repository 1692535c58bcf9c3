from timbre_torch.data.note_clip import DecodedNote as Sound  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.note_clip import group_by_file as by_file  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.note_clip import read_file_notes as read_file_notes  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.note_clip import read_note as read_note  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
