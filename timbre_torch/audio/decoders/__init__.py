"""From the bytes of a sound file to mono samples: by libsndfile, or for containers by FFmpeg."""

FORMAT_NAMES = "WAV, AIFF, FLAC, Ogg, MP3, M4A, MP4 or WebM"
HOW_TO_CONVERT = "To convert it: ffmpeg -i FILE converted.wav"
BLOCK_SAMPLES = 1 << 16
