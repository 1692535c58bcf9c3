from timbre_torch.features.pitch.yin import LOWEST_HZ as LOWEST_HZ  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import HIGHEST_HZ as HIGHEST_HZ  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import PitchTrack as PitchTrack  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import yin as yin  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.pitch.yin import yin_frames as yin_frames  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import lag_range as lag_range  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import difference_function as difference  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import cumulative_mean_normalise as normalise  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import dip_depths as dip_depths  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import fine_dip_depths as fine_dip_depths  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.yin import choose_period as choose_period  # noqa: E402, F401  # fmt: skip  # BRIDGE
