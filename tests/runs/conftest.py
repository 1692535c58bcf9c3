import pytest

from tests.runs import plugins


@pytest.fixture
def train(cli, notes, tmp_path):
    """Train one small instrument into `tmp_path / "run"`, unless the options say otherwise."""

    def run(*options, code=0):
        small = "data.instruments=[hollow]", f"data.root='{notes}'", f"output_dir={tmp_path}/run"
        if not any(option.startswith(("model=", "experiment=")) for option in options):
            small += ("model.playable=false",)  # these tests are about the loop
        return cli("train", *small, *options, code=code)

    return run


@pytest.fixture
def seen():
    plugins.SEEN.clear()
    return plugins.SEEN
