from timbre_torch.synthetic.augmentation import random_excerpts as excerpts  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.synthetic.recording import through_lossy_codec as lossy  # noqa: E402, F401  # fmt: skip  # BRIDGE
