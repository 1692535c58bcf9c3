from timbre_torch.models.hmm.emissions.categorical import CategoricalEmissions  # noqa: F401  # fmt: skip  # BRIDGE
