from timbre_torch.audio.decoders.ffmpeg import container_format as container_format  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.decoders.ffmpeg import read_container as read_container  # noqa: E402, F401  # fmt: skip  # BRIDGE
