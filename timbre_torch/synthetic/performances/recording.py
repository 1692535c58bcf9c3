from timbre_torch.synthetic.recording import reverberate as reverberate  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.synthetic.recording import in_random_room as in_random_room  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.synthetic.recording import mix_at_level as mixed  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.synthetic.recording import background_noise as noise  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.synthetic.recording import hum as hum  # noqa: E402, F401  # BRIDGE
from timbre_torch.synthetic.recording import through_microphone as through_microphone  # noqa: E402, F401  # fmt: skip  # BRIDGE
