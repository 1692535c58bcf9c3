from timbre_torch.models.hmm.emissions.autoregressive import AutoregressiveEmissions  # noqa: F401  # fmt: skip  # BRIDGE
