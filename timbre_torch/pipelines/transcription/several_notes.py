from timbre_torch.pipelines.transcription.cuts import holds_several_notes as holds_several_notes  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
