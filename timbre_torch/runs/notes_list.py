from timbre_torch.runs.notes_csv import format_notes_csv as notes_csv  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.runs.notes_csv import read_notes_csv as read_notes_csv  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
