import pytest
import soundfile

from tests.signals import hz, tone
from timbre_torch.data import NoteDataModule

NAMED = {"C4": 60, "D4": 62, "E4": 64, "G4": 67, "A4": 69}


def pitches(root, errors, **options):
    for (name, midi), error in zip(NAMED.items(), errors, strict=False):
        waveform = tone(hz(midi + error), [0.2, 0.1, 0.05], rate=8000, seconds=0.2)
        soundfile.write(root / f"{name}.wav", waveform.numpy(), 8000)
    data = NoteDataModule(root, split="all", **options)
    data.setup("fit")
    return sorted(next(iter(data.test_dataloader())).midi.tolist())


@pytest.mark.parametrize(
    ("errors", "shift", "middle_c"), [([12] * 5, 12, "C3"), ([-12, -12, 0, -12.4, -12], -12, "C5")]
)
def test_a_convention_is_corrected_and_told(errors, shift, middle_c, tmp_path, capsys):
    assert pitches(tmp_path, errors) == [midi + shift for midi in NAMED.values()]
    assert capsys.readouterr().err.count(f"calls middle C {middle_c}") == 1
    assert pitches(tmp_path, errors, correct_octaves=False) == [*NAMED.values()]


@pytest.mark.parametrize("errors", [[-12, 0, -12, 0, 0], [12, 12, -12, -12, 0], [7] * 5, [12] * 2])
def test_other_errors_are_no_convention(errors, tmp_path, capsys):
    assert pitches(tmp_path, errors) == [*NAMED.values()][: len(errors)]
    assert "middle C" not in capsys.readouterr().err
