from timbre_torch.features.mel_distance import trim_note as trimmed  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.mel_distance import onset_mel_levels as mel_picture  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.mel_distance import mel_distance_db as distance_db  # noqa: E402, F401  # fmt: skip  # BRIDGE
