from timbre_torch.features.batches import length_mask as length_mask  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.batches import row_lengths as row_lengths  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.batches import check_batch as checked_batch  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.batches import as_batch as as_batch  # noqa: E402, F401  # BRIDGE
from timbre_torch.features.batches import resample_batch as resampled_batch  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.batches import require_time_last as require_time_last  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.batches import match_batching as batched_like  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.features.batches import normalise_peak as peak_normalised  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.stft import hop_samples as hop_samples  # noqa: E402, F401  # BRIDGE
from timbre_torch.audio.stft import centred_frames as centred_frames  # noqa: E402, F401  # fmt: skip  # BRIDGE
from timbre_torch.audio.stft import Framing as Framing  # noqa: E402, F401  # BRIDGE
from timbre_torch.audio.stft import squared_magnitude as power_of  # noqa: E402, F401  # BRIDGE
from timbre_torch.audio.stft import fast_fft_size as fast_size  # noqa: E402, F401  # BRIDGE
