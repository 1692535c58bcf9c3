from timbre_torch.data.finding.collection import DEMO_ROOT as DEMO_ROOT  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.finding.collection import read_collection as read_collection  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.finding.collection import sound_files as sound_files  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
