import io
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import torch

from tests.audio.tones import RATE, hiss, tone
from timbre_torch import audio
from timbre_torch.errors import InputError


def file_bytes(samples, container="WAV", subtype="FLOAT", rate=RATE, **options):
    buffer = io.BytesIO()
    soundfile.write(buffer, np.asarray(samples), rate, subtype, format=container, **options)
    return buffer.getvalue()


@pytest.fixture
def read_bytes(tmp_path):
    def read(content, name="note.wav"):
        (tmp_path / name).write_bytes(content)
        return audio.read(tmp_path / name)

    return read


@pytest.mark.parametrize(
    ("container", "subtype", "error"),
    [
        ("WAV", "PCM_U8", 1e-2),
        ("WAVEX", "PCM_24", 1e-6),
        ("RF64", "PCM_32", 1e-6),
        ("AIFF", "FLOAT", 0),
        ("FLAC", "PCM_16", 1e-4),
        ("OGG", "VORBIS", 0.02),
        ("MP3", "MPEG_LAYER_III", 0.02),
    ],
)
@pytest.mark.parametrize("name", ["ноты, A#4 [1].RAW", "note.mp3"])
def test_reads_by_content(read_bytes, container, subtype, error, name):
    waveform, rate = read_bytes(file_bytes(tone(4), container, subtype), name)
    assert (rate, waveform.dtype) == (RATE, torch.float32)
    assert (waveform - tone(4))[2000:-2000].abs().max() <= error


def test_keeps_overload_and_offset(read_bytes):
    assert torch.equal(read_bytes(file_bytes(6 * tone() + 1))[0], 6 * tone() + 1)


@pytest.mark.parametrize(
    ("gains", "expected"),
    [([1, 0.5], 0.75), ([0, 1], 1), ([1, 1e-3], 1), ([1, -1], 1), ([1, 1, 0, 0, -1, 1], 1)],
)
def test_mix_to_mono(read_bytes, gains, expected):
    waveform, _ = read_bytes(file_bytes(tone()[:, None] * torch.tensor(gains)))
    torch.testing.assert_close(waveform, expected * tone())


def test_unrelated_channels_are_averaged(read_bytes):
    stereo = torch.stack([tone(), tone(hz=700)], dim=1)
    torch.testing.assert_close(read_bytes(file_bytes(stereo))[0], stereo.mean(dim=1))


@pytest.mark.parametrize(("later", "weights"), [(1, [0.5, 0.5]), (-1, [0.5, -0.5])])
def test_the_whole_sound_decides_the_mix(read_bytes, later, weights):
    stereo = torch.stack([tone(12), later * tone(12)], dim=1)
    stereo[: 4 * RATE, 1] = 0  # dead for longer than a block
    waveform, _ = read_bytes(file_bytes(stereo))
    torch.testing.assert_close(waveform, stereo @ torch.tensor(weights))


@pytest.mark.parametrize("unset", [bytes(4), b"\xff" * 4])
def test_streamed_wav(read_bytes, unset):
    content = bytearray(file_bytes(tone()))
    at = content.find(b"data") + 4
    content[4:8] = content[at : at + 4] = unset
    assert torch.equal(read_bytes(content)[0], tone())


def test_streamed_flac(read_bytes):
    content = bytearray(file_bytes(tone(), "FLAC", "PCM_16"))
    content[22:26] = bytes(4)  # the number of samples
    assert len(read_bytes(content)[0]) == len(tone())


def test_variable_rate_mp3_with_no_length_is_read_whole(read_bytes, capfd):
    sound = torch.cat([hiss(RATE // 4, 0), 0.01 * tone(3)])
    content = file_bytes(sound, "MP3", "MPEG_LAYER_III", bitrate_mode="VARIABLE")
    second_frame = content.index(content[:2], content.index(b"Xing") + 150)
    assert len(sound) <= len(read_bytes(content[second_frame:])[0]) < len(sound) + 3000
    assert capfd.readouterr().err == ""


# An ID3v1 tag, then an ID3v2 tag whose picture holds what look like frames.
TAGS = (
    b"TAG" + bytes(125) + b"ID3\3\0\0\0\0\x10\0" + (b"\xff\xfb\x10\0" + bytes(100)) * 19 + bytes(72)
)


@pytest.mark.parametrize(
    ("between", "second_rate", "channels", "mode"),
    [
        (b"", RATE, 1, "VARIABLE"),
        (TAGS, RATE, 1, "CONSTANT"),
        (TAGS, 48000, 2, "VARIABLE"),
        (b"APETAGEX\xff\xfb\x90", 8000, 1, "CONSTANT"),
    ],
    ids=range(4),
)
def test_joined_mp3_files_are_read_whole(read_bytes, capfd, between, second_rate, channels, mode):
    options = {"bitrate_mode": mode, "compression_level": 0.1}
    second = tone(1, 660, second_rate)[:, None].repeat(1, channels)
    content = file_bytes(tone(1), "MP3", "MPEG_LAYER_III", **options) + between
    content += file_bytes(second, "MP3", "MPEG_LAYER_III", second_rate, **options)
    waveform, rate = read_bytes(content)
    assert (len(waveform), rate) == (2 * RATE, RATE)
    error = waveform.view(2, RATE) - torch.stack([tone(1), tone(1, 660)])
    assert error[:, 3000:-3000].abs().max() < 0.05
    assert capfd.readouterr().err == ""


def test_the_limit_holds_for_joined_files(read_bytes, monkeypatch):
    monkeypatch.setenv("TIMBRE_TORCH_MAX_SECONDS", "1.2")
    with pytest.raises(InputError, match=r"over the limit of 1\.2 seconds"):
        read_bytes(3 * file_bytes(tone(), "MP3", "MPEG_LAYER_III"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "0 bytes"),
        (b"not a sound" * 20, "not WAV"),
        (b"\0\0\0\x1cftypM4A " + bytes(100), "cut off before its index"),
        (file_bytes(np.zeros(0)), "no samples"),
        (file_bytes([0.0, math.nan]), "NaN"),
        (file_bytes(hiss(RATE, 0), "FLAC", "PCM_16")[:20000], "cut short"),
    ],
    ids=range(6),
)
def test_bad_files(read_bytes, capfd, content, cause):
    with pytest.raises(InputError, match=rf"bad\.mp3.*{cause}"):
        read_bytes(content, "bad.mp3")
    assert capfd.readouterr().err == ""


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"gone\.wav: No such file"):
        audio.read(tmp_path / "gone.wav")


def test_home_folder_and_threads(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    audio.write("~/note.mp3", tone(), RATE)
    expected, rate = audio.read(tmp_path / "note.mp3", 16000)
    assert (len(expected), rate) == (8000, 16000)
    with ThreadPoolExecutor(4) as pool:
        for waveform, _ in pool.map(audio.read, ["~/note.mp3"] * 16, [16000] * 16):
            torch.testing.assert_close(waveform, expected)


@pytest.mark.parametrize("extension", ["wav", "AIFF", "flac", "ogg", "mp3"])
def test_write_clips(tmp_path, extension):
    path = tmp_path / "new" / f"loud.{extension}"
    audio.write(path, 3 * tone().requires_grad_(), RATE)
    assert soundfile.info(path).format == extension.upper()
    error = soundfile.read(path)[0] - (3 * tone()).clamp(-1, 1).numpy()
    assert np.abs(error[2000:-2000]).max() < (0.15 if extension in ("ogg", "mp3") else 1e-4)


def test_mp3_at_a_rate_that_it_lacks():
    info = soundfile.info(io.BytesIO(audio.encode(tone(rate=96000), 96000, "mp3")))
    assert (info.samplerate, info.duration) == (48000, 0.5)


@pytest.mark.parametrize(
    ("name", "waveform", "cause"),
    [
        ("a.m4a", tone(), "unknown format 'm4a'"),
        ("a.wav", tone() * math.nan, "NaN"),
        ("a.wav", tone().expand(2, -1), r"not \(2, "),
    ],
)
def test_refused_write_leaves_nothing(tmp_path, name, waveform, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        audio.write(tmp_path / name, waveform, RATE)
    assert not list(tmp_path.iterdir())
