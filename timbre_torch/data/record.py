from timbre_torch.data.stored_splits import StoredNote as Recorded  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
