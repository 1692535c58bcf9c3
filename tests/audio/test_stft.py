import numpy as np
import pytest
import torch
from torch.testing import assert_close

from timbre_torch.audio import stft

NOISE = torch.randn(2, 1000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("size", "hop"), [(8, 3), (7, 7), (4, 90), (2000, 100)])
def test_frames_are_centred_on_their_hops(size, hop):
    padded = np.pad(NOISE.numpy(), ((0, 0), (size // 2, size + 5)))
    wanted = np.stack([padded[:, start : start + size + 5] for start in range(0, 1000, hop)], 1)
    assert np.array_equal(stft.centred_frames(NOISE, size, hop, ahead=5), wanted)
    some = stft.centred_frames(NOISE, size, hop, ahead=5, first=2, count=4)
    assert np.array_equal(some, wanted[:, 2:6])


def test_the_stft_is_that_of_torch_and_can_be_inverted():
    window = stft.make_window("hann", 64, NOISE)
    spectra = stft.invertible_stft(NOISE, window, 16, "constant")
    assert_close(stft.stft(NOISE, window, 16), spectra.mT)
    frames = stft.centred_frames(NOISE, 64, 16)
    assert_close(stft.power_spectra(frames, window), spectra.mT.abs().square())
    assert_close(stft.inverse_stft(spectra, window, 16, 1000), NOISE)


def test_chunks_change_no_spectrum_and_leave_out_padding(monkeypatch):
    framing = stft.Framing(NOISE, torch.tensor([1000, 500]), 10)
    whole = framing.map_power_spectra(32, lambda power: power, 17)
    monkeypatch.setattr(stft, "_CPU_CHUNK_SAMPLES", 7 * 32)
    assert_close(framing.map_power_spectra(32, lambda power: power, 17), whole)
    assert whole[1, :50].all() and not whole[1, 50:].any()
    assert not list(stft.frame_chunks(framing.frames(32), torch.zeros(2, 100, dtype=bool), 32))
