from timbre_torch.synthetic.out_of_distribution import non_note_sound as impostor  # noqa: E402, F401  # fmt: skip  # BRIDGE
