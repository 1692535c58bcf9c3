from timbre_torch.models.hmm.emissions.counts import BernoulliEmissions  # noqa: F401, I001  # fmt: skip  # BRIDGE
from timbre_torch.models.hmm.emissions.counts import PoissonEmissions  # noqa: F401  # fmt: skip  # BRIDGE
