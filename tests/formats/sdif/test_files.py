import contextlib
import random
import struct

import numpy as np
import pytest
import torch

from timbre_torch import InputError
from timbre_torch.data import read_sdif, write_sdif
from timbre_torch.formats.partials_table import read_partials_table, write_partials_table
from timbre_torch.models import Partials

HEADER = b"SDIF" + struct.pack(">III", 8, 3, 1)


def frame(kind, time, rows, size=4, stream=1):
    values = np.array(rows, f">f{size}")
    body = struct.pack(">diI4sIII", time, stream, 1, kind, size, *values.shape) + values.tobytes()
    body += bytes(-len(body) % 8)
    return kind + struct.pack(">I", len(body)) + body


def random_partials(seed):
    generator = torch.Generator().manual_seed(seed)
    lengths = torch.randint(2, 9, (6,), generator=generator)
    time = torch.cat([(torch.arange(n) + start).double() / 7 for start, n in enumerate(lengths)])
    hz, amplitude, phase = torch.rand(3, len(time), generator=generator)
    return Partials(torch.repeat_interleave(lengths), time, 9000 * hz, amplitude, 3 * phase)


@pytest.mark.parametrize("seed", range(5))
def test_round_trips(seed, tmp_path):
    partials = random_partials(seed)._replace(**{"phase": None} if seed == 0 else {})
    write_sdif(tmp_path / "a.sdif", partials, seconds=2.5)
    torch.testing.assert_close(read_sdif(tmp_path / "a.sdif"), (partials, 2.5), atol=0, rtol=0)
    write_partials_table(tmp_path / "a.csv", partials)
    torch.testing.assert_close(read_partials_table(tmp_path / "a.csv"), partials)


@pytest.mark.parametrize("size", [4, 8])
def test_rbep_offsets_unknown_frames_and_padding(size, tmp_path):
    frames = [
        frame(b"1FQ0", 0, [[440]], size),
        frame(b"RBEP", 0, [[7, 100, 0.5, 1, 0, 0.25]], size),
        frame(b"XABC", 0, [[1, 2, 3]], size),
        frame(b"RBEP", 1, [[2, 300, 0.25, 0, 0, 0], [7, 110, 0.5, 2, 0, 0.5]], size),
    ]
    (tmp_path / "a").write_bytes(HEADER + b"".join(frames))
    partials, seconds = read_sdif(tmp_path / "a")
    assert seconds is None and partials.track.tolist() == [0, 1, 1]
    assert partials.time_seconds.tolist() == [1, 0.25, 1.5]
    assert partials.frequency_hz.tolist() == [300, 100, 110]


def test_streams_and_reused_indices_are_told_apart(tmp_path):
    frames = [
        frame(
            b"1TRC",
            t,
            [[1, 100 * s, 1, 0], *([[2, 500, 1, 0]] if t != 9 and s == 1 else [])],
            stream=s,
        )
        for t in range(20)
        for s in (1, 2)
    ]
    (tmp_path / "a").write_bytes(HEADER + b"".join(frames))
    assert read_sdif(tmp_path / "a").partials.num_tracks == 3
    assert read_sdif(tmp_path / "a", split_gaps=True).partials.num_tracks == 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"RIFF" * 9, "not an SDIF file"),
        (HEADER + frame(b"1TRC", 0, [[1, 2, 3, 4]])[:-4], "cut short"),
        (HEADER + frame(b"1TRC", 0, [[1, 2, 3, 4]])[:32] + b"\x7f" * 24, "cut short"),
        (HEADER + frame(b"1RES", 0, [[1, 2, 3, 4]]), "resonances, and no tracks"),
        (HEADER + frame(b"1TRC", 0, [[1, np.nan, 3, 4]]), "NaN"),
        (HEADER + frame(b"1TRC", 0, [[1, 2]]), "index, frequency and amplitude"),
    ],
)
def test_faults_are_named(content, cause, tmp_path):
    (tmp_path / "bad.sdif").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.sdif.*{cause}"):
        read_sdif(tmp_path / "bad.sdif")


def test_a_newer_version_is_refused(tmp_path):
    write_sdif(path := tmp_path / "a.sdif", random_partials(0))
    path.write_bytes(path.read_bytes().replace(b"Version\t1", b"Version\t2"))
    with pytest.raises(InputError, match="format version 2"):
        read_sdif(path)


@pytest.mark.filterwarnings("error")
def test_any_damage_gives_sound_partials_or_an_input_error(tmp_path):
    write_sdif(path := tmp_path / "a.sdif", random_partials(0), seconds=2)
    whole, chance, opened = path.read_bytes(), random.Random(0), 0
    for _ in range(1500):
        content = bytearray(whole[: chance.choice([len(whole), chance.randrange(1, len(whole))])])
        for _ in range(chance.randrange(4)):
            content[chance.randrange(len(content))] = chance.choice([0, 255, chance.randrange(256)])
        path.write_bytes(content)
        with contextlib.suppress(InputError):
            assert read_sdif(path, split_gaps=True).partials.frequency_hz.isfinite().all()
            opened += 1
    assert 100 < opened < 1400


@pytest.mark.parametrize(
    ("name", "tracks", "points"),
    [("lick5", 81, 12627), ("meow", 21, 12054), ("one_synth_phase_test", 1, 1837)],
)
def test_files_of_other_programs(name, tracks, points, corpora):
    partials = read_sdif(corpora / "sdif" / f"{name}.sdif").partials
    assert (partials.num_tracks, len(partials.track)) == (tracks, points)


def test_loris_reads_what_we_write(tmp_path):
    loristrck = pytest.importorskip("loristrck")
    write_sdif(tmp_path / "a.sdif", partials := random_partials(1), seconds=3)
    theirs, _ = loristrck.read_sdif(str(tmp_path / "a.sdif"))
    assert len(theirs) == partials.num_tracks
    np.testing.assert_allclose(np.concatenate(theirs)[:, :4], np.stack(partials[1:], 1), 1e-6)
