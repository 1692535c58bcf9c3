from timbre_torch.features.vibrato import SWING_PER_AMPLITUDE as SWING_PER_AMPLITUDE  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
