"""From the bytes of a sound file to mono samples: by libsndfile, or for containers by FFmpeg."""

FORMAT_NAMES = "WAV, AIFF, FLAC, Ogg, MP3, M4A, MP4 or WebM"
HOW_TO_CONVERT = "To convert it: ffmpeg -i FILE converted.wav"
BLOCK_SAMPLES = 1 << 16
_FIRST_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"free", b"skip", b"wide")


def container_format(head: bytes) -> str | None:
    """FFmpeg's name for the format of a file that starts with `head`, if it is left to FFmpeg."""
    if head[4:8] in _FIRST_MP4_BOXES:
        return "mov"
    if head.startswith(b"\x1a\x45\xdf\xa3"):
        return "matroska"
    is_adts = len(head) > 1 and head[0] == 0xFF and head[1] & 0xF6 == 0xF0
    return "aac" if is_adts else None
