import pkgutil
import socket

import pytest

from dctmpc.io import dump_yaml
from orchestrator.campaign import load_campaign
from orchestrator.cli import commands
from orchestrator.cli.program import COMMANDS
from tests.orchestrator.commands import assert_refused


@pytest.fixture
def campaign(tmp_path, profile):
    (tmp_path / "c.yaml").write_text(dump_yaml(profile | {"variants": {"grid": {"seed": [1, 2]}}}))
    return tmp_path / "c.yaml"


def test_each_command_has_a_module_of_its_name_and_each_module_is_a_command():
    modules = {f"{commands.__name__}.{module.name}": module.name for module in pkgutil.iter_modules(commands.__path__)}
    assert {command.__module__: command.__name__ for command in COMMANDS} == modules


def test_init_writes_valid_campaigns_and_keeps_edits(dctmpc, tmp_path):
    assert dctmpc("init", tmp_path / "new").code == 0
    assert dctmpc("init", tmp_path / "new").code == 0
    counts = {path.stem: len(list(load_campaign(path).runs())) for path in (tmp_path / "new").glob("*.yaml")}
    assert counts.items() >= {"penicillin": 12, "corners": 5, "disturbed": 12}.items()

    (tmp_path / "new/corners.yaml").write_text("mine")
    assert_refused(dctmpc("init", tmp_path / "new"), "corners.yaml")
    assert (tmp_path / "new/corners.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "horizon"], "expected KEY=VALUE"),
        (["--set", "controller.horizn=3"], "--set controller.horizn=3: controller.horizn: unknown key. Did you mean"),
        (["--set", "controller.horizon=[3"], "not valid YAML"),
        (["--set", "name.x=1"], "holds a value"),
        (["--set", "seed=3"], "no effect"),
        (["--workers", "0"], "--workers: workers: expected a value greater than 0"),
        (["--tracking-uri", "./mlruns"], "sqlite:///PATH"),
        (["--address", "head"], "HOST:PORT"),
    ],
)
def test_bad_options_leave_nothing_behind(dctmpc, campaign, tmp_path, options, message):
    assert_refused(dctmpc("run", campaign, "--out", tmp_path / "out", *options), message)
    assert not (tmp_path / "out").exists()


def test_an_address_where_nothing_listens_is_refused(dctmpc, campaign, tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        assert_refused(
            dctmpc("run", campaign, "--out", tmp_path / "out", "--address", address),
            f"No Ray cluster answers at {address}",
        )


@pytest.mark.parametrize("name", ["summary.parquet", "campaign.json", "campaign.yaml", "mlflow.db"])
def test_nothing_in_the_output_folder_is_overwritten(dctmpc, campaign, tmp_path, name):
    (tmp_path / name).write_text("precious")
    assert_refused(dctmpc("run", campaign, "--out", tmp_path), "Choose another folder")
    assert {path.name for path in tmp_path.iterdir()} == {name, "c.yaml"}
    assert (tmp_path / name).read_text() == "precious"


def test_wrong_paths_are_bad_input(dctmpc, campaign, tmp_path):
    (tmp_path / "empty.yaml").touch()
    for arguments, message in [
        (("run", tmp_path / "none.yaml", "--out", tmp_path / "out"), "cannot be read"),
        (("run", tmp_path / "empty.yaml", "--out", tmp_path / "out"), "process: penicillin"),
        (("run", campaign, "--out", campaign), "cannot be used as a folder"),
        (("ui", tmp_path), "holds no campaign"),
    ]:
        assert_refused(dctmpc(*arguments), message)


@pytest.mark.slow
def test_train_reports_each_state(dctmpc):
    code, output, _ = dctmpc("train", "penicillin")
    rows = {line.split()[0]: line.split() for line in output.splitlines() if line.strip()}
    assert code == 0
    assert float(rows["S"][2]) < float(rows["S"][3]) < float(rows["S"][4])
    assert rows["V"][-2:] == ["affine", "yes"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["penicilin"], "Did you mean penicillin"), (["penicillin", "--set", "seed=1"], "only keys under `model`")],
)
def test_train_refuses_bad_input(dctmpc, arguments, message):
    assert_refused(dctmpc("train", *arguments), message)
