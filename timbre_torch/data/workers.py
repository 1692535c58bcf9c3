from timbre_torch.data.batching import parallel_map as spread  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
