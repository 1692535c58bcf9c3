from timbre_torch.synthetic.augmentation import augment_note as elsewhere  # noqa: E402, F401  # fmt: skip  # BRIDGE
