"""Sound files in and out, resampling and trimming; and the STFT and convolution under the rest."""

from timbre_torch.audio.resampling import resample
from timbre_torch.audio.sound_files import encode as encode
from timbre_torch.audio.sound_files import read, write
from timbre_torch.audio.trimming import trim_silence

__all__ = ["read", "resample", "trim_silence", "write"]
