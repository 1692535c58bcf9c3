from timbre_torch.data.analysis import Extractor as Extractor  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.analysis import extract_features as extract  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
