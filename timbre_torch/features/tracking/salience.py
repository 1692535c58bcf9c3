from timbre_torch.features.pitch.salience import CHANNELS as CHANNELS  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.salience import Salience as Salience  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.salience import SalienceNetwork as SalienceNetwork  # noqa: E402, F401  # fmt: skip  # BRIDGE
