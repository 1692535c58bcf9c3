from timbre_torch.synthetic.performances.singing import Tract as Tract  # noqa: E402, F401  # fmt: skip  # BRIDGE
