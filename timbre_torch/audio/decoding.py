from timbre_torch.audio.decoders import FORMAT_NAMES as FORMAT_NAMES  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.sound_files import read_sample_rate as sample_rate_of  # noqa: E402, F401  # fmt: skip  # BRIDGE
