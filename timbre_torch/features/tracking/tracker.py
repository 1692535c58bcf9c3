from timbre_torch.features.pitch.tracker import TrackedPitch as TrackedPitch  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.tracker import Block as Block  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.pitch.tracker import track_pitch as track_pitch  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.tracker import prepare_batch as conformed  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.tracker import track_blocks as tracked_blocks  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.tracker import upsample_frames as between_frames  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.pitch.tracker import decode_voicing as voiced_frames  # noqa: E402, F401  # fmt: skip  # BRIDGE
