from timbre_torch.models.synthesis.rng import Seed  # noqa: F401, I001  # BRIDGE
from timbre_torch.models.synthesis.rng import normal  # noqa: F401  # BRIDGE
from timbre_torch.models.synthesis.rng import row_seeds  # noqa: F401  # BRIDGE
from timbre_torch.models.synthesis.rng import uniform  # noqa: F401  # BRIDGE
