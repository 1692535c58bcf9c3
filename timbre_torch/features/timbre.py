from timbre_torch.features.cepstra import FRONT_END_RATE as FRONT_END_RATE  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.cepstra import attack_cepstra as attack_cepstra  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.cepstra import attack_span as attack_span  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.cepstra import mel_cepstra as mel_cepstra  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.cepstra import FrontEnd as FrontEnd  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.cepstra import FRONT_ENDS as FRONT_ENDS  # noqa: E402, F401  # fmt: skip  # BRIDGE
