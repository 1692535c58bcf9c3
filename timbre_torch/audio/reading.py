from timbre_torch.audio.decoders import BLOCK_SAMPLES as BLOCK_SAMPLES  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.decoders import HOW_TO_CONVERT as HOW_TO_CONVERT  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.decoders.blocks import DecodedSound as Reading  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.decoders.blocks import check_format as check_format  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.decoders.blocks import check_blocks as checked  # noqa: E402, F401  # fmt: skip  # BRIDGE
