import io

import av
import numpy as np
import pytest

from timbre_torch import audio
from timbre_torch.errors import InputError

RATE = 48000
TIME = np.arange(RATE) / RATE
# A glide matches itself at one lag only, so a shift in time cannot hide.
GLIDE = (0.5 * np.sin(2 * np.pi * (300 + 400 * TIME) * TIME)).astype(np.float32)
FRAGMENTED = {"movflags": "empty_moov+delay_moov", "frag_duration": "100000"}


def recording(format, codec, options=None, *, video=False, layout="stereo"):
    buffer = io.BytesIO()
    with av.open(buffer, "w", format, options=options) as container:
        if video:
            pictures = container.add_stream("mpeg4", 10, width=16, height=16)
        if codec:
            sound = container.add_stream(codec, RATE, layout=layout)
        if video:
            container.mux(pictures.encode(av.VideoFrame(16, 16, "yuv420p")) + pictures.encode())
        if codec:
            samples = GLIDE.repeat(sound.layout.nb_channels)[None]
            frame = av.AudioFrame.from_ndarray(samples, "flt", layout)
            frame.sample_rate, frame.pts = RATE, 0
            container.mux(sound.encode(frame) + sound.encode())
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="take.m4a"):
        (tmp_path / name).write_bytes(content)
        waveform, rate = audio.read(tmp_path / name)
        assert rate == RATE
        return waveform.numpy()

    return read


def error(samples, start=2000, stop=RATE - 2000):
    return np.sqrt(np.mean((samples[start:stop] - GLIDE[start:stop]) ** 2))


@pytest.mark.parametrize(
    ("format", "codec", "options", "extras"),
    [
        ("ipod", "aac", None, {"layout": "mono"}),
        ("ipod", "alac", None, {}),
        ("mp4", "aac", None, {"video": True}),
        ("mp4", "aac", FRAGMENTED, {}),
        ("mp4", "libopus", None, {}),
        ("mov", "pcm_s16le", None, {"layout": "7.1"}),
        ("webm", "libopus", {"live": "1"}, {}),  # no duration and no cues, as from a browser
    ],
)
def test_recordings_keep_their_times_whatever_their_name(
    read, capfd, format, codec, options, extras
):
    samples = read(recording(format, codec, options, **extras), "take.wav")
    assert RATE <= len(samples) < RATE + 1024
    assert error(samples) < (1e-4 if codec in ("alac", "pcm_s16le") else 0.02)
    assert capfd.readouterr().err == ""


def test_raw_aac(read):
    assert error(read(recording("adts", "aac"))[1024:]) < 0.02  # it cannot declare its priming


@pytest.mark.parametrize(
    ("format", "codec", "options"), [("mp4", "aac", FRAGMENTED), ("webm", "libopus", {"live": "1"})]
)
def test_a_stream_that_was_cut_off_is_read_as_far_as_it_goes(read, format, codec, options):
    content = recording(format, codec, options)
    samples = read(content[: len(content) * 2 // 3])
    assert 0.4 * RATE < len(samples) < 0.8 * RATE
    assert error(samples, stop=len(samples) - 2000) < 0.02


def test_damage_does_not_shift_what_follows(read, capsys):
    content = bytearray(recording("ipod", "alac"))
    with av.open(io.BytesIO(content)) as container:
        packet = [*container.demux()][3]
        content[packet.pos : packet.pos + packet.size] = b"\x80" * packet.size
    samples = read(content)
    assert not samples[3 * 4096 : 4 * 4096].any()
    assert error(samples, start=4 * 4096) < 1e-4
    assert "take.m4a is damaged" in capsys.readouterr().err


def test_bad_recordings(read, monkeypatch):
    content = recording("ipod", "alac")
    with pytest.raises(InputError, match=r"take\.m4a.*cut off before its index"):
        read(content[: len(content) // 2])
    with pytest.raises(InputError, match=r"take\.m4a.*no sound track"):
        read(recording("mp4", None, video=True))
    monkeypatch.setenv("TIMBRE_TORCH_MAX_SECONDS", "0.5")
    with pytest.raises(InputError, match=r"take\.m4a.*over the limit"):
        read(content)


@pytest.mark.parametrize("disguise", [b"", b"#   ftyp\n"])
@pytest.mark.parametrize(
    "playlist",
    [
        b"ffconcat version 1.0\nfile other.m4a\n",
        b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nother.m4a\n#EXT-X-ENDLIST\n",
    ],
)
def test_a_playlist_opens_no_other_file(read, tmp_path, monkeypatch, playlist, disguise):
    monkeypatch.chdir(tmp_path)
    read(recording("ipod", "alac"), "other.m4a")
    with pytest.raises(InputError, match=r"cannot read .*take\.m4a"):
        read(disguise + playlist)
