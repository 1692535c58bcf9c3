"""The papers' grids, rounds, cases and comparisons. A model's YAML file names its own."""
