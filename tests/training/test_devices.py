"""Four virtual devices and two real processes give one device's results."""

import io
import socket
from pathlib import Path

import numpy as np
import pandas as pd

import forecastad_jax as fad
from forecastad_jax.cli.main import main
from tests.training.problem import ROWS

TRAIN = ["train", "regression", "rows.npy", "--out", "model"]


def finish(process, status=0):
    output, errors = process.communicate(timeout=180)  # so that a deadlock fails
    assert process.returncode == status, errors
    return output, errors


def pair(start, *words, fault=""):
    """Two processes of two devices each. The fault strikes the second, and gives it another call stack."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        cluster = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", "2", "--process-id"]
    return [start(*words, *cluster, str(rank), JAX_NUM_CPU_DEVICES="2", FAULT=fault * rank) for rank in (0, 1)]


def assert_equals_one_device(unbroken):
    model = fad.load("model")
    np.testing.assert_allclose(model.facts["history"], unbroken.facts["history"], rtol=1e-4)
    np.testing.assert_allclose(model.params["stats"]["mean"], unbroken.params["stats"]["mean"], atol=1e-4)
    np.testing.assert_allclose(model.calibration.scores, unbroken.calibration.scores, atol=1e-4)


def test_four_devices(start, unbroken):
    finish(start(*TRAIN, JAX_NUM_CPU_DEVICES="4"))
    assert_equals_one_device(unbroken)


def test_two_processes_stop_together_resume_and_have_one_writer(start, unbroken):
    for process in pair(start, *TRAIN, fault="SIGTERM step 10"):
        finish(process, 143)
    assert Path("model.run/checkpoints/1").exists()
    (_, first), (_, second) = map(finish, pair(start, *TRAIN, "--resume"))
    assert "Resuming" in first and "Saved" in first and "Saved" not in second
    assert_equals_one_device(unbroken)
    (first, _), (second, _) = map(finish, pair(start, "score", "model", "rows.npy"))
    scores = pd.read_csv(io.StringIO(first))["score"]
    np.testing.assert_allclose(scores, unbroken.decision_function(ROWS), atol=1e-3)
    assert not second


def test_half_a_cluster_is_refused(workplace, capsys):
    assert main([*TRAIN, "--processes", "2"]) == 2 and "--coordinator" in capsys.readouterr().err
