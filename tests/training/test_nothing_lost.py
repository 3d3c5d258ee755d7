"""Real signals, real kills and real write errors, then `--resume`."""

import contextlib
import io
import json
import signal
import struct
from pathlib import Path

import jax
import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event

import forecastad_jax as fad
from forecastad_jax.cli.main import main
from forecastad_jax.training import loop
from tests.training.problem import ROWS, Regression, signalling

resource = pytest.importorskip("resource")

TRAIN = ["train", "regression", "rows.npy", "--out", "model"]
STEPS = 2 * 3 * 8


def assert_resumes(unbroken, monkeypatch, steps_left, *words):
    steps, train_step = [], loop.train_steps
    monkeypatch.setattr(loop, "train_steps", lambda *arguments: steps.append(1) or train_step(*arguments))
    assert main([*TRAIN, "--resume", *words]) == 0
    jax.tree.map(np.testing.assert_array_equal, fad.load("model").params, unbroken.params)
    assert len(steps) == steps_left and not Path("model.run").exists()


def interrupt(step, *words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "train_steps", signalling(loop.train_steps, step, signal.SIGINT))
        assert main([*TRAIN, *words]) == 130


@contextlib.contextmanager
def full_disk():
    """No file can grow past 64 bytes: the system itself refuses the writes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (64, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def curve(tag):
    data, points = next(Path("model/run/curves").glob("*tfevents*")).read_bytes(), {}
    while data:
        (size,) = struct.unpack_from("<Q", data)
        event, data = Event.FromString(data[12 : 12 + size]), data[16 + size :]
        points.update((event.step, value.simple_value) for value in event.summary.value if value.tag == tag)
    return points


@pytest.mark.parametrize("step", [3, 8, 29])
def test_ctrl_c_saves_first(workplace, unbroken, monkeypatch, step):
    interrupt(step)
    assert not Path("model").exists()
    assert_resumes(unbroken, monkeypatch, STEPS - step)
    held_out = [loss for _, loss in unbroken.facts["history"][:3]]
    assert curve("first/held_out_loss") == pytest.approx(dict(zip([8, 16, 24], held_out, strict=True)))
    record = json.loads(Path("model/run/run.json").read_text())
    assert (record["seed"], record["config"]["epochs"], record["versions"]["jax"]) == (0, 3, jax.__version__)


@pytest.mark.parametrize(
    ("fault", "interval", "status", "done"),
    [("SIGTERM step 27", "60", 143, 27), ("SIGKILL step 5", "0", -9, 4), ("SIGKILL rename 3", "0", -9, 2)],
    ids=["terminated", "killed in training", "killed in a checkpoint"],
)
def test_a_stopped_process_resumes(start, unbroken, monkeypatch, fault, interval, status, done):
    monkeypatch.setenv("FAULT", fault)
    process = start(*TRAIN, "--checkpoint-every", interval)
    errors = process.communicate()[1]
    assert process.returncode == status, errors
    assert_resumes(unbroken, monkeypatch, STEPS - done)


def test_a_kill_while_the_model_is_replaced_leaves_the_old_one(start, unbroken, monkeypatch):
    Regression(seed=1).fit(ROWS).save("model")
    process = start(*TRAIN, "--force", FAULT="SIGKILL rename 3")  # the last checkpoint, the old model, the new one
    process.communicate()
    assert process.returncode == -9 and fad.load("model").seed == 1
    assert_resumes(unbroken, monkeypatch, 0)


def test_a_full_disk_harms_neither_the_model_nor_the_checkpoints(workplace, unbroken, monkeypatch):
    Regression(seed=1).fit(ROWS).save("model")
    interrupt(10, "--force")
    with full_disk(), contextlib.redirect_stderr(errors := io.StringIO()):
        status = main([*TRAIN, "--resume"])
    assert status == 1 and "cannot be written to model" in errors.getvalue() and fad.load("model").seed == 1
    assert errors.getvalue().count("earlier checkpoints stand") == 1
    assert_resumes(unbroken, monkeypatch, STEPS - 10)


def test_a_full_disk_leaves_the_old_scores_and_names_them(workplace, unbroken):
    unbroken.save("model")
    Path("scores.csv").write_text("old")
    with full_disk(), contextlib.redirect_stderr(errors := io.StringIO()):
        status = main(["score", "model", "rows.npy", "--out", "scores.csv", "--force"])
    assert status == 1 and "scores.csv cannot be written" in errors.getvalue()
    assert [path.read_text() for path in Path().glob("*scores.csv")] == ["old"]


def test_a_damaged_checkpoint_falls_back_to_the_one_before(workplace, unbroken, monkeypatch, capsys):
    interrupt(3, "--checkpoint-every", "0")
    for file in Path("model.run/checkpoints/3/arrays").rglob("*"):
        if file.is_file():
            file.write_bytes(file.read_bytes()[:-5])
    assert_resumes(unbroken, monkeypatch, STEPS - 2)
    assert "damaged" in capsys.readouterr().err


def test_without_an_intact_checkpoint_nothing_starts_over_silently(workplace, capsys):
    interrupt(3)
    Path("model.run/checkpoints/1/manifest.json").write_text("[")
    assert main([*TRAIN, "--resume"]) == 2 and "Every checkpoint" in capsys.readouterr().err


def test_another_config_or_other_data_cannot_resume(workplace, capsys):
    interrupt(3)
    assert main(TRAIN) == 2 and "--resume" in capsys.readouterr().err
    assert main([*TRAIN, "--resume", "--config.epochs=4"]) == 2 and "epochs (then 3, now 4)" in capsys.readouterr().err
    np.save("rows.npy", ROWS[::-1])
    assert main([*TRAIN, "--resume"]) == 2 and "differs in the data" in capsys.readouterr().err
    assert main([*TRAIN, "--force"]) == 0


def test_a_job_may_always_pass_resume(workplace, unbroken, monkeypatch, capsys):
    assert_resumes(unbroken, monkeypatch, STEPS)
    assert_resumes(unbroken, monkeypatch, 0)
    assert main([*TRAIN, "--resume", "--seed", "1"]) == 2 and "--force" in capsys.readouterr().err
