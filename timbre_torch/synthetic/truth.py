from timbre_torch.synthetic.scenes import LinkCounts as Links  # noqa: E402, F401  # BRIDGE
from timbre_torch.synthetic.scenes import count_links as count_links  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.synthetic.scenes import keeps_identities as keeps_identities  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.synthetic.scenes import labelled_chains as labelled_chains  # noqa: E402, F401  # fmt: skip  # BRIDGE
