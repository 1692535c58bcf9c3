from timbre_torch.models.sourcefilter.note_curves import NoteCurves  # noqa: E402, F401  # BRIDGE
