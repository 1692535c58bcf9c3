from timbre_torch.features.vibrato import Variation as Variation  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.features.vibrato import note_variation as variation  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
