from timbre_torch.audio.mixed_precision import without_autocast as without_autocast  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.mixed_precision import filter_without_tf32 as filter_exactly  # noqa: E402, F401  # fmt: skip  # BRIDGE
