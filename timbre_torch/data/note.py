from timbre_torch.data.note_clip import NoteClip as Note  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
