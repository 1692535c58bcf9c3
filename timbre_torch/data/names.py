from timbre_torch.formats.note_names import parse_dynamic as parse_dynamic  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.formats.note_names import parse_pitch as parse_pitch  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.formats.note_names import pitch_name as pitch_name  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.finding.names import parse_filename as parse_name  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
