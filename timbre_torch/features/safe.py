from timbre_torch.features.safe_math import angle as angle  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.safe_math import divide as divide  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.safe_math import log as log  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.safe_math import log2 as log2  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.safe_math import log10 as log10  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.safe_math import sqrt as sqrt  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.safe_math import parabola_vertex as parabola_vertex  # noqa: E402, F401  # fmt: skip  # BRIDGE
