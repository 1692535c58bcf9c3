import json
from pathlib import Path

import pytest
import soundfile
import torch
import torch.nn.functional as F
from lightning.pytorch import Trainer
from torch.testing import assert_close

import timbre_torch
from tests.signals import hz, tone, write_collection
from timbre_torch import audio
from timbre_torch.cli.main import main
from timbre_torch.compat import recognizer as superseded
from timbre_torch.data import NoteDataModule
from timbre_torch.features import note_profile
from timbre_torch.tasks import RecognizerTask

QUICK = [
    "model=recognizer",
    "model.members=2",
    "model.width=32",
    "model.epochs=10",
    "model.rooms=1",
    "model.excerpts=1",
]


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    root = write_collection(
        tmp_path_factory.mktemp("data") / "other", pitches=range(62, 70), rate=32000
    )
    (root / "hollow").rename(root / "Hollow")
    return root


@pytest.fixture(scope="module")
def run(notes, other, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recognizer")
    roots = f"data.root=['{notes}','{other}']", f"model.unseen_roots=[{other}]"
    assert main(["train", *QUICK, *roots, f"output_dir={folder}"]) == 0
    return folder


def hollow(midi=60.3):
    sound = tone(hz(midi), [0.2 / k * (1 if k % 2 else 0.05) for k in range(1, 9)], noise=1e-5)
    return sound * torch.hann_window(len(sound)).sqrt()


def test_several_collections_train_one_model_and_are_scored_apart(run):
    metrics = json.loads((run / "metrics.json").read_text())
    assert timbre_torch.load(run).instruments == ["bright", "hollow"]
    assert metrics["train/notes"] + metrics["validation/notes"] + metrics["test/notes"] == 40
    keys = "test", "collections/other", "unseen/other", "left_out/other"
    assert [metrics[f"{key}/balanced_accuracy"] for key in keys] == [1, 1, 1, 1]
    assert "Collections left out" in (run / "report.html").read_text()


def test_only_the_networks_are_stored(run):
    parts = {name.split(".")[0] for name, _ in timbre_torch.load(run).named_parameters()}
    assert parts == {"network"}


@pytest.mark.slow
def test_another_expert_joins_if_it_is_given_a_weight(notes, cli, tmp_path):
    options = "model.epochs=1", "model.network_weight=0", "model.unseen_roots=[]"
    cli("train", *QUICK, *options, f"data.root={notes}", f"output_dir={tmp_path}")
    model = timbre_torch.load(tmp_path)
    assert model.instruments[model.classify(hollow(), 44100).argmax()] == "hollow"


@pytest.mark.slow
def test_a_checkpoint_from_before_versions_is_finished_as_version_1(notes, tmp_path):
    options = {"members": 1, "width": 8, "rooms": 1, "excerpts": 0}
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=1, **quiet)
    trainer.fit(RecognizerTask(version=1, **options), NoteDataModule(notes))
    trainer.save_checkpoint(path := tmp_path / "old.ckpt")
    checkpoint = torch.load(path)
    del checkpoint["settings"]["version"], checkpoint["hyper_parameters"]["version"]
    torch.save(checkpoint, path)
    task = RecognizerTask(**options)
    Trainer(max_steps=0, **quiet).fit(task, NoteDataModule(notes), ckpt_path=path)
    assert task.model.instruments[task.model.classify(hollow(), 44100).argmax()] == "hollow"
    assert task.model.version == RecognizerTask.load_from_checkpoint(path).model.version == 1


def test_a_misspelt_collection_is_named(notes, other, cli, tmp_path):
    options = f"data.root=['{notes}','{other}']", "model.left_out=[othre]", f"output_dir={tmp_path}"
    assert "other" in cli("train", *QUICK, *options, code=1).err.splitlines()[-1]


def test_evaluation_stands_beside_the_runs_own_score(run, notes, cli, tmp_path):
    options = f"data.root={notes / 'bright'}", "data.instruments=[bright,hollow]", "data.split=all"
    assert "the run's own" in cli("evaluate", f"run={run}", f"output_dir={tmp_path}", *options).out
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert (metrics["test/candidates"], metrics["test/notes"], metrics["test/accuracy"]) == (
        2,
        12,
        1,
    )


def test_classify_names_a_note_and_refuses_noise(run, cli, tmp_path):
    noise = 0.1 * torch.randn(44100, generator=torch.Generator().manual_seed(0))
    for name, sound in (("bright_C4.wav", hollow()), ("noise.wav", noise)):
        soundfile.write(tmp_path / name, sound.numpy(), 44100)
    lines = [json.loads(line) for line in cli("classify", run, tmp_path, "--json").out.splitlines()]
    assert [line["label"] for line in lines] == ["hollow", "none"]
    assert lines[1]["none_probability"] > 0.5 and sum(
        lines[1]["probabilities"].values()
    ) == pytest.approx(1)


def test_gain_rate_silence_and_offset_hardly_matter(run):
    model, sound = timbre_torch.load(run), hollow()
    wanted = model.classify(sound, 44100).exp()
    for changed, rate in [
        (sound / 100 + 0.1, 44100),
        (F.pad(sound, (30001, 9000)), 44100),
        (audio.resample(sound, 44100, 16000), 16000),
    ]:
        assert_close(model.classify(changed, rate).exp(), wanted, atol=0.03, rtol=0)


def test_the_channel_is_marginalised_over_the_models_own_residuals():
    stored = timbre_torch.load(Path(__file__).parents[1] / "stored" / "1" / "recognizer")
    model, profile = stored.source_filter, note_profile(hollow(), 44100)
    notes = superseded.envelopes(profile, model.num_partials)
    wanted = torch.stack([model.residuals(name, notes).nanmean(1) for name in model.instruments], 2)
    assert_close(superseded.mean_residuals(model, notes)[0], wanted.nan_to_num(), atol=1e-3, rtol=0)
    tilt = 5 * torch.arange(1, 49).log2()
    tilted = profile._replace(
        partials_db=profile.partials_db - tilt, noise_db=profile.noise_db - tilt
    )
    assert superseded.marginal_scores(model, tilted).argmax() == model.instruments.index("hollow")
