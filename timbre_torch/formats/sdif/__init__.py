"""Partials and their noise in the Sound Description Interchange Format.

`files` reads and writes whole files, whose `container` holds `track_frames` and `noise_frames`.
"""

from timbre_torch.formats.sdif.files import (
    PartialsFile,
    SinesAndNoise,
    read_sdif,
    read_sines_and_noise,
    write_sdif,
)

__all__ = ["PartialsFile", "SinesAndNoise", "read_sdif", "read_sines_and_noise", "write_sdif"]
