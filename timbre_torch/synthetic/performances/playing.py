from timbre_torch.synthetic.performances.sampler import play as play  # noqa: E402, F401  # fmt: skip  # BRIDGE
