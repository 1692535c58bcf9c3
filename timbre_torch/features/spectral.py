from timbre_torch.features.mel import Frames as Frames  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.mel import mel_levels as mel_levels  # noqa: E402, F401  # BRIDGE
from timbre_torch.audio.stft import even_fft_size as transform_size  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.mel import dct as cosine_transform  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.mel import deltas as deltas  # noqa: E402, F401  # BRIDGE
