from timbre_torch.pipelines.description.played_notes import PlayedNote as PlayedNote  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
from timbre_torch.pipelines.description.played_notes import describe_notes as describe_notes  # noqa: E402, E501, F401, I001, RUF100  # fmt: skip  # BRIDGE
