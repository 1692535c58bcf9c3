from timbre_torch.data.preparation import Corpus as Corpus  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.data.preparation import prepare_corpus as load_corpus  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
