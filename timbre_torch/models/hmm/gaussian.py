from timbre_torch.models.hmm.emissions.gaussian import GaussianEmissions  # noqa: F401  # fmt: skip  # BRIDGE
