from timbre_torch.synthetic.out_of_distribution import electronic_note as foreign_note  # noqa: E402, F401  # fmt: skip  # BRIDGE
