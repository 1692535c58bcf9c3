"""Collections of notes, and files of partials."""

from timbre_torch.formats.sdif import PartialsFile, read_sdif, write_sdif

__all__ = ["PartialsFile", "read_sdif", "write_sdif"]
