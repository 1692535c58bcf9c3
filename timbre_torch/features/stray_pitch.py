from timbre_torch.features.pitch.corrections import remove_outliers as without_strays  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.corrections import fill_gaps as bridged  # noqa: E402, F401  # fmt: skip  # BRIDGE
