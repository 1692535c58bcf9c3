import json
from pathlib import Path

import pytest
import soundfile
import torch

import timbre_torch
from tests.signals import along, melody
from timbre_torch import audio, data
from timbre_torch.pipelines import identify

RATE = 16000
DEMO = Path(data.__file__).parent / "demo"
STORED = Path(__file__).parents[1] / "stored" / "1"


def scale(instrument, count=6):
    """Demo notes of 0.6 s, one after another."""
    paths = sorted((DEMO / instrument).iterdir())[:count]
    notes = [audio.read(path, RATE)[0][: RATE * 6 // 10] for path in paths]
    return torch.cat([note / note.abs().max() / 2 for note in notes])


def written(path, sound):
    soundfile.write(path, sound.numpy(), RATE)
    return path


@pytest.fixture(scope="module")
def duet(tmp_path_factory):
    sound = torch.cat([scale("clarinet", 10), scale("cello")])
    return written(tmp_path_factory.mktemp("duet") / "duet.wav", sound)


def test_a_note_is_named_with_no_training(cli):
    path = DEMO / "violin" / "violin_D5.flac"
    name, label, probability = cli("identify", path).out.split("\t")
    assert (name, label) == (str(path), "violin")
    line = json.loads(cli("identify", path, "--json").out)
    assert (line["label"], line["family"]) == ("violin", "strings")
    assert line["probabilities"]["violin"] == pytest.approx(float(probability), abs=0.03)
    assert len(line["probabilities"]) == 22 and sum(
        line["probabilities"].values()
    ) == pytest.approx(1)


def test_the_timeline_is_the_same_as_text_json_and_labels(duet, cli, tmp_path):
    line = json.loads(cli("identify", duet, "--timeline", "--json").out)
    first, second = line["timeline"]
    assert (line["label"], first["label"], second["label"]) == ("clarinet", "clarinet", "cello")
    assert [first["end"], second["start"], second["end"]] == pytest.approx([6, 6, 9.6], abs=0.1)
    assert line["probabilities"]["cello"] == pytest.approx(6 / 16, abs=0.1)

    text = cli("identify", duet, "-o", tmp_path / "labels.txt").out.splitlines()
    assert [row.split("\t")[1] for row in text] == ["clarinet", "clarinet", "cello"]
    labels = [row.split("\t") for row in (tmp_path / "labels.txt").read_text().splitlines()]
    assert [(float(a), float(b), label) for a, b, label in labels] == [
        (each["start"], each["end"], each["label"]) for each in line["timeline"]
    ]


def test_every_note_counts_and_not_only_the_first():
    sound = torch.cat([scale("trombone", 3), scale("piano", 12)])
    assert identify(sound, RATE).label == "piano"
    assert identify(sound, RATE, one_note=True).label != "piano"


def test_a_batch_of_a_performance_and_a_note_equals_the_single_results():
    sounds = [scale("oboe", 4), scale("guitar", 1)]
    batch = torch.nn.utils.rnn.pad_sequence(sounds, batch_first=True, padding_value=torch.nan)
    found = identify(batch, RATE, torch.tensor([len(sound) for sound in sounds]))
    assert [(each.label, each.num_notes) for each in found] == [("oboe", 4), ("guitar", 1)]
    for each, sound in zip(found, sounds, strict=True):
        assert each.probabilities == pytest.approx(identify(sound, RATE).probabilities, abs=1e-3)


def test_a_tap_long_before_a_note_is_passed_over_and_silence_is_none():
    lead = torch.zeros(3 * RATE)
    lead[800:880] = 0.3 * torch.randn(80, generator=torch.Generator().manual_seed(0))
    found = identify(torch.cat([lead, scale("oboe", 1), 0 * lead]), RATE)
    assert found.label == "oboe" and found.timeline[0][:2] == pytest.approx((3, 3.6), abs=0.15)
    assert identify(torch.zeros(RATE), RATE).label == "none"


def test_an_announcement_is_no_player(corpora):
    speech, _ = audio.read(corpora / "sounds" / "speech-female.wav", RATE)
    found = identify(torch.cat([speech / speech.abs().max() / 2, scale("clarinet", 10)]), RATE)
    assert [each.label for each in (*found.timeline, found)] == ["none", "clarinet", "clarinet"]


def test_autocast_changes_no_label():
    model, note = timbre_torch.pretrained("recognizer"), scale("oboe", 1)
    with torch.autocast("cpu"):
        best = model.instruments[model.classify(note, RATE).argmax()]
        assert best == identify(note, RATE).label == "oboe"


def test_a_synthesiser_is_unknown_and_noise_is_none():
    time = torch.arange(RATE) / RATE
    saw = sum(torch.sin(2 * torch.pi * 220 * k * time) / k for k in range(1, 35))
    noise = torch.randn(2 * RATE, generator=torch.Generator().manual_seed(0))
    assert [identify(sound, RATE).label for sound in (saw, noise)] == ["unknown", "none"]


@pytest.mark.parametrize("name", ["hmm", "recognizer"])
def test_a_stored_classifier_weighs_a_performance_and_keeps_its_answer_for_a_note(
    name, cli, tmp_path
):
    model, envelope = timbre_torch.load(STORED / name), torch.hann_window(RATE // 2).sqrt()
    amplitudes = [0.2 / k * (1 if k % 2 else 0.05) for k in range(1, 9)]
    notes = [
        along([midi] * (RATE // 2), amplitudes=amplitudes) * envelope for midi in range(57, 65)
    ]
    paths = written(tmp_path / "a.wav", notes[0]), written(tmp_path / "b.wav", torch.cat(notes))
    out = cli("classify", STORED / name, *paths, "--json", "--timeline").out
    note, tune = map(json.loads, out.splitlines())

    def alone(sound):
        sound = audio.trim_silence(sound, RATE) if name == "hmm" else sound
        return model.classify(sound, RATE)[0].detach()

    wanted = alone(audio.read(paths[0])[0]).exp().tolist()
    assert [*note["probabilities"].values()] == pytest.approx(wanted, abs=1e-3)
    assert "family" not in note
    assert tune["label"] == model.instruments[sum(map(alone, notes)).argmax()]
    assert tune["timeline"][-1]["end"] == pytest.approx(4, abs=0.1)


def test_a_long_rest_ends_a_passage():
    notes = [(0.1, 0.5, 60), (0.5, 0.9, 64), (3.5, 3.9, 67), (3.9, 4.3, 62)]
    found = identify(melody(notes, 4.5), RATE, model=timbre_torch.load(STORED / "hmm"))
    times = [time for passage in found.timeline for time in passage[:2]]
    assert times == pytest.approx([0.1, 0.9, 3.5, 4.3], abs=0.12)


def test_bad_requests_are_named_and_lose_nothing(duet, cli, tmp_path):
    (labels := tmp_path / "labels.txt").write_text("mine")
    for arguments, fault in [
        (("identify", duet, "-o", labels), "--overwrite"),
        (("identify", duet, "-o", tmp_path / "a.csv"), ".txt"),
        (("identify", duet, duet, "-o", tmp_path / "b.txt"), "one sound"),
        (("identify", written(tmp_path / "quiet.wav", torch.zeros(RATE))), "quiet.wav is silent"),
        (("classify", STORED / "segmental", duet, "--timeline"), "classifier of notes"),
    ]:
        assert fault in cli(*arguments, code=1).err
    assert labels.read_text() == "mine"


@pytest.mark.parametrize("instrument", ["bassoon", "clarinet", "saxophone", "violin"])
def test_real_performances_that_it_never_heard(instrument, corpora):
    waveform, rate = audio.read(corpora / "performances" / "bach10" / instrument / "piece01.flac")
    assert identify(waveform[: 10 * rate], rate).label == instrument
