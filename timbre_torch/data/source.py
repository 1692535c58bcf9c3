from timbre_torch.data.data_source import DataSource as Source  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.data_source import collection_name as collection_name  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
