"""The search that links spectral peaks into tracks. It has no tensor form."""
