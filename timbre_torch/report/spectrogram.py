"""A spectrogram to draw on."""

import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from torch import Tensor

from timbre_torch.audio.stft import stft

__all__: list[str] = []

_COLUMNS = 1000
_RANGE_DB = 80


def draw_spectrogram(
    axes: Axes, waveform: Tensor, sample_rate: int, max_hz: float, window_seconds: float = 0.03
) -> None:
    """Shade `axes`, in seconds and kHz, by the level of `waveform` (samples,)."""
    size = max(16, round(window_seconds * sample_rate))
    hop = max(size // 8, len(waveform) // _COLUMNS)
    bin_hz = sample_rate / (2 * size)
    spectrum = stft(waveform.detach().cpu(), torch.blackman_window(size), hop, 2 * size)
    spectrum = spectrum[:, : int(max_hz / bin_hz) + 2]
    level_db = 20 * spectrum.abs().clamp_min(1e-12).log10()
    seconds, khz = hop / sample_rate, bin_hz / 1000
    relative_db = (level_db - level_db.max()).T.numpy()
    bins, count = relative_db.shape
    extent = -seconds / 2, (count - 0.5) * seconds, -khz / 2, (bins - 0.5) * khz
    shades = Normalize(-_RANGE_DB, 10)
    axes.imshow(relative_db, "Greys", shades, aspect="auto", origin="lower", extent=extent)
    axes.set(xlim=(0, len(waveform) / sample_rate), ylim=(0, min(max_hz, sample_rate / 2) / 1000))
    axes.grid(False)
