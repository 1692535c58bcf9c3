import contextlib
import random
import struct

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.formats.sdif.test_files import HEADER, frame, random_partials
from tests.signals import power_density
from timbre_torch import InputError
from timbre_torch.data import read_sdif, read_sines_and_noise, write_sdif
from timbre_torch.features import NoiseEnvelope
from timbre_torch.models import AdditiveSynthesizer, render_noise

NOISE = NoiseEnvelope(torch.tensor([0.0, 300.0, 7000.0]), torch.arange(15.0).view(5, 3), 1 / 3)


@pytest.fixture
def path(tmp_path):
    write_sdif(tmp_path / "a.sdif", random_partials(1), seconds=2, noise=NOISE)
    return tmp_path / "a.sdif"


def test_round_trips(path):
    partials = random_partials(1)
    assert_close(read_sines_and_noise(path), (partials, NOISE, 2.0), atol=0, rtol=0)
    assert_close(read_sdif(path, split_gaps=True), (partials, 2.0), atol=0, rtol=0)
    write_sdif(path, partials.select(slice(0)), noise=NOISE)
    assert_close(read_sines_and_noise(path)[1:], (NOISE, None))
    write_sdif(path, partials)
    assert read_sines_and_noise(path).noise is None


def test_a_reader_of_the_standard_can_skip_the_noise(path):
    content, at, frames = path.read_bytes(), 16, []
    while at < len(content):
        kind, size, time, stream = struct.unpack_from(">4sIdi", content, at)
        frames.append((kind, time, stream, content[at : at + 8 + size]))
        assert size % 8 == 0
        at += 8 + size
    kinds, times, streams, bodies = zip(*frames, strict=True)
    assert at == len(content) and list(times) == sorted(times)
    assert (
        kinds[:2] == (b"1NVT", b"1TYP") and b"1MTD XNSE" in bodies[1] and b"1FTD XNSE" in bodies[1]
    )
    assert len(set(zip(kinds, streams, strict=True))) == len(set(streams)) == 4
    write_sdif(path, random_partials(1), seconds=2)
    assert path.read_bytes().endswith(b"".join(body for body in bodies if body[:4] == b"1TRC"))


def test_loris_skips_the_noise(path):
    theirs, _ = pytest.importorskip("loristrck").read_sdif(str(path))
    wanted = np.stack(random_partials(1)[1:], 1)
    np.testing.assert_allclose(np.concatenate(theirs)[:, :4], wanted, 1e-6)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"NoiseVersion\t1", b"NoiseVersion\t2", "format version 2"),
        (b"Hop\t0.3", b"Hop\tx.3", "no TimbreTorchNoiseHop"),
        (b"Hop\t0.3", b"Hop\t0.1", "do not come every"),
        (struct.pack(">f", 14), struct.pack(">f", np.nan), "NaN"),
        (struct.pack(">2f", 7000, 14), struct.pack(">2f", 6000, 14), "different bands"),
        (struct.pack(">f", 7000), struct.pack(">f", 100), "rise"),
    ],
)
def test_noise_that_cannot_be_read_is_named_and_leaves_the_partials(old, new, cause, path):
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=rf"a\.sdif.*{cause}"):
        read_sines_and_noise(path)
    assert_close(read_sdif(path).partials, random_partials(1))


def test_a_batch_and_nan_are_not_written(path):
    for density, cause in (NOISE.density[None], "one sound"), (NOISE.density / 0, "NaN"):
        with pytest.raises(InputError, match=cause):
            write_sdif(path, random_partials(1), noise=NOISE._replace(density=density))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rbep", [False, True])
def test_any_damage_gives_finite_noise_or_an_input_error(rbep, path, monkeypatch):
    monkeypatch.setenv("TIMBRE_TORCH_MAX_SECONDS", "10")
    if rbep:
        write_rbep(path, 900, {0: 0.2, 0.02: 0.5, 0.04: 1})
    whole, chance, opened = path.read_bytes(), random.Random(0), 0
    for _ in range(200):
        content = bytearray(whole)
        for _ in range(2):
            content[chance.randrange(len(content))] = chance.choice([0, 127, chance.randrange(256)])
        path.write_bytes(content)
        with contextlib.suppress(InputError):
            noise = read_sines_and_noise(path).noise
            assert noise is None or noise.density.isfinite().all()
            opened += 1
    assert 20 < opened < 190


def write_rbep(path, hz, bandwidths):
    frames = [frame(b"RBEP", t, [[0, hz, 0.2, 0, share, 0]]) for t, share in bandwidths.items()]
    path.write_bytes(HEADER + b"".join(frames))


def rbep_parts(path, hz, bandwidths):
    write_rbep(path, hz, bandwidths)
    partials, noise, _ = read_sines_and_noise(path)
    sines = AdditiveSynthesizer(sample_rate=16000)(partials, 48000)
    return sines, render_noise(noise, 16000, 48000)


@pytest.mark.parametrize(("hz", "bandwidth"), [(3040, 0.25), (3040, 1), (90, 0.5), (3040, 1.5)])
def test_rbep_bandwidth_is_the_share_of_the_energy_that_is_noise(hz, bandwidth, path):
    sines, noise = rbep_parts(path, hz, {0: bandwidth, 3: bandwidth})
    power, share = 0.2**2 / 2, min(bandwidth, 1)
    assert sines.var() == pytest.approx((1 - share) * power, rel=0.01)
    assert noise.var() == pytest.approx(share * power, rel=0.05)
    low, high = max(0, hz - 700), hz + 700
    assert power_density(noise, 16000, low, high) * (high - low) > 0.93 * noise.var()
    near, far = (power_density(noise, 16000, hz + away, hz + away + 200) for away in (0, 200))
    assert far == pytest.approx(near, rel=0.4)
    assert read_sdif(path).partials.amplitude.tolist() == pytest.approx([0.2, 0.2])


def test_rbep_keeps_its_energy_while_the_bandwidth_moves(path):
    sines, noise = rbep_parts(path, 2000, {0.5: 0, 2.5: 1})
    power = (sines + noise)[8000:40000].view(4, -1).var(1)
    assert_close(power, torch.full((4,), 0.02), rtol=0.12, atol=0)
    assert not noise[:7600].any() and not noise[40200:].any()


def test_rbep_without_bandwidth_has_no_noise_and_a_bad_one_is_named(path):
    write_rbep(path, 440, {0: 0, 1: 0})
    assert read_sines_and_noise(path).noise is None
    for bandwidths, cause in ({0: np.nan, 1: 0}, "bandwidth"), ({0: 1, 1e9: 1}, "MAX_SECONDS"):
        write_rbep(path, 440, bandwidths)
        with pytest.raises(InputError, match=rf"a\.sdif.*{cause}"):
            read_sines_and_noise(path)
