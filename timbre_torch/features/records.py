from timbre_torch.features.batches import Record as Record  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.batches import as_record as as_record  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.batches import as_batched_record as as_batched_record  # noqa: E402, F401  # fmt: skip  # BRIDGE
