"""What a run leaves in its workdir, and what the next run makes of it."""

import json
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import forecastad_jax as fad
from forecastad_jax.cli.main import main as command
from forecastad_jax.cli.train_script import main
from forecastad_jax.training import loop
from tests.training.problem import ROWS, signalling
from tests.training.test_devices import finish, pair

SCRIPT = Path(__file__).parents[2] / "train.py"
CONFIG = {"detector": "regression", "data": {"path": "rows.npy", "test_path": "test.npy", "labels": "labels.npy"}}
RUN = ["--config=config.py", "--workdir=run"]
STEPS = 2 * 3 * 8


@pytest.fixture(autouse=True)
def _files(workplace):
    labels = np.arange(len(ROWS)) >= 80
    np.save("test.npy", ROWS + np.outer(labels, [0, 0, 50]).astype(np.float32))
    np.save("labels.npy", labels)
    Path("config.py").write_text(f"def get_config():\n    return {CONFIG}\n")


@pytest.fixture
def steps(monkeypatch):
    """An entry for each training step that this process takes."""
    taken, train_step = [], loop.train_steps
    monkeypatch.setattr(loop, "train_steps", lambda *arguments: taken.append(1) or train_step(*arguments))
    return taken


def contents():
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path("run").rglob("*") if path.is_file()}


def metrics():
    return json.loads(Path("run/metrics.json").read_text())


def test_a_run_leaves_its_model_curves_and_the_metrics_of_the_evaluate_command(unbroken, capsys):
    Path("run").mkdir()
    Path("run/job.log").write_text("mine")
    assert main(RUN) == 0
    output, errors = capsys.readouterr()
    assert json.loads(output) == metrics() and f"Devices: {metrics()['devices']}" in errors
    names = {"model", "metrics.json", "scores.csv", "curves", "run.json", "job.log"}
    assert {path.name for path in Path("run").iterdir()} == names
    jax.tree.map(np.testing.assert_array_equal, fad.load("run/model").params, unbroken.params)
    curves = b"".join(path.read_bytes() for path in Path("run/curves").iterdir())
    assert b"second/held_out_loss" in curves and b"metrics/auroc" in curves
    assert command(["evaluate", "run/scores.csv", "--labels", "labels.npy", "--json"]) == 0
    expected = {key: value for key, value in json.loads(capsys.readouterr().out).items() if key not in ("by", "notes")}
    assert metrics().items() >= (expected | {"auroc": 1.0, "simulated": False}).items()


def test_a_finished_run_is_left_as_it_is_by_the_same_config_and_by_any_other(steps, capsys):
    first, before = fad.train_and_evaluate(CONFIG, "run"), contents()
    assert fad.train_and_evaluate(CONFIG, "run") == first
    np.save("other.npy", np.arange(len(ROWS)) >= 70)
    for change, complaint in {
        "epochs=4": "epochs (then 3, now 4)",
        "seed=1": "seed (then 0, now 1)",
        "data.path=test.npy": "differs in the data",
        "data.test_path=rows.npy": "other test data",
        "data.labels=other.npy": "other test data or labels",
    }.items():
        assert main([*RUN, f"--config.{change}"]) == 2 and complaint in capsys.readouterr().err
    assert len(steps) == STEPS and contents() == before


def test_test_data_and_labels_can_follow_the_fit(steps):
    assert main([*RUN, "--config.data.test_path=None", "--config.data.labels=None"]) == 0
    assert metrics()["test_data"] is None and not Path("run/scores.csv").exists()
    np.save("short.npy", np.zeros(5))
    assert main([*RUN, "--config.data.labels=short.npy"]) == 2
    assert main([*RUN, "--config.data.labels=None"]) == 0
    assert metrics()["alarm_rate"] >= 10 / 90 and "auroc" not in metrics()
    Path("run/metrics.json").unlink()
    assert main(RUN) == 0 and metrics()["auroc"] == 1 and len(steps) == STEPS


def test_metrics_do_not_outlive_their_model(monkeypatch):
    assert main(RUN) == 0
    shutil.rmtree("run/model")
    monkeypatch.setattr(loop, "train_steps", signalling(loop.train_steps, 3, signal.SIGINT))
    assert main(RUN) == 130 and not Path("run/metrics.json").exists()


@pytest.mark.parametrize("name", ["run", "run/model", "run/metrics.json", "run/checkpoints/1", "run/run.json"])
def test_what_is_not_a_run_is_not_written_over(name, steps):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("mine")
    assert main(RUN) == 2 and Path(name).read_text() == "mine" and not steps


@pytest.mark.parametrize(
    ("fault", "interval", "status", "done"), [("SIGTERM step 27", "60", 143, 27), ("SIGKILL step 5", "0", -9, 4)]
)
def test_the_same_command_resumes_a_stopped_run(start, unbroken, steps, fault, interval, status, done):
    finish(start(*RUN, "--checkpoint-every", interval, FAULT=fault), status)
    assert main([*RUN, "--config.epochs=4"]) == 2
    assert main(RUN) == 0 and len(steps) == STEPS - done
    jax.tree.map(np.testing.assert_array_equal, fad.load("run/model").params, unbroken.params)


def test_two_processes_share_a_workdir(start):
    (first, _), (second, _) = map(finish, pair(start, *RUN))
    assert json.loads(first) == metrics() and not second
    assert (metrics()["devices"], metrics()["auroc"]) == ("4 x cpu in 2 processes", 1)


def test_the_script_exports_the_function_and_starts_without_jax():
    assert runpy.run_path(str(SCRIPT))["train_and_evaluate"] is fad.train_and_evaluate
    usage = subprocess.run([sys.executable, "-X", "importtime", SCRIPT, "--help"], capture_output=True, text=True)
    assert "--workdir" in usage.stdout and "jaxlib" not in usage.stderr
