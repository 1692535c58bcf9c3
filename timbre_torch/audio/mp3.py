from timbre_torch.audio.decoders.mp3 import starts_like_mp3 as starts_like_mp3  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.decoders.mp3 import find_concatenated_files as joined_parts  # noqa: E402, F401  # fmt: skip  # BRIDGE
