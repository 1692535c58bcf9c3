from timbre_torch.audio.decoders.blocks import mix_to_mono as mix_to_mono  # noqa: E402, F401  # fmt: skip  # BRIDGE
