import json

import numpy as np
import pandas as pd
import pytest

import forecastad_jax as fad
from forecastad_jax.cli.main import main
from forecastad_jax.evaluation.metrics import auroc


def write(path, values, timestamps=None, labels=0):
    timestamps = np.arange(len(values)) if timestamps is None else timestamps
    pd.DataFrame({"timestamp": timestamps, "value": values, "is_anomaly": labels}).to_csv(path, index=False)


def timeeval(folder, action, *flags, **changes):
    call = {
        "executionType": action,
        "dataInput": str(folder / ("train.csv" if action == "train" else "test.csv")),
        "dataOutput": str(folder / "scores.csv"),
        "modelInput": str(folder / "model.pkl"),
        "modelOutput": str(folder / "model.pkl"),
    }
    return main(["timeeval", json.dumps(call | changes), *flags])


@pytest.fixture
def trained(tmp_path, wave_model, wave):
    wave_model.save(tmp_path / "model.pkl")
    write(tmp_path / "test.csv", wave(100, 1))
    return tmp_path


@pytest.mark.parametrize(
    ("flags", "parameters", "name", "window"),
    [
        ((), {}, "scalogram", 32),
        (("--preset", "paper"), {"anomaly_window_size": 60, "num_kernels": 4, "latent_size": 8}, "scalogram", 64),
        ((), {"detector": "maf", "window_size": 8, "latent_size": 8}, "maf", 8),
    ],
)
def test_train_then_execute(flags, parameters, name, window, tmp_path, wave, quick, capsys):
    series, labels = wave(333, 1), (np.arange(333) // 64 == 3).astype(int)
    series[labels == 1] *= 4
    write(tmp_path / "train.csv", wave(400))
    write(tmp_path / "test.csv", series, labels=labels)
    custom = {**quick, **parameters, "random_state": 7, "n_trees": 3}
    assert timeeval(tmp_path, "train", *flags, customParameters=custom) == 0
    assert "n_trees" in capsys.readouterr().err
    assert timeeval(tmp_path, "execute", *flags, customParameters=custom) == 0
    model, scores = fad.load(tmp_path / "model.pkl"), np.loadtxt(tmp_path / "scores.csv")
    assert (model.name, model.seed, model.facts["window"], model.facts["channels"]) == (name, 7, window, ["value"])
    np.testing.assert_allclose(scores, model.decision_function(series), rtol=1e-4)
    assert auroc(labels, scores) > 0.9


@pytest.mark.parametrize(
    "timestamps",
    [np.arange(100)[::-1], np.arange(100) // 2 * 0.5, [f"2014-01-07 02:{i % 60:02}:00" for i in range(100)], ""],
    ids=["falling", "repeated", "clock set back", "empty"],
)
def test_scores_follow_the_rows_whatever_the_timestamps(timestamps, trained, wave_model, wave):
    write(trained / "test.csv", wave(100, 1), timestamps)
    assert timeeval(trained, "execute") == 0
    np.testing.assert_allclose(np.loadtxt(trained / "scores.csv"), wave_model.decision_function(wave(100, 1)), 1e-4)


def test_a_gap_is_refused_unless_it_may_be_filled(trained, wave, capsys):
    write(trained / "test.csv", np.where(np.arange(100) == 40, np.nan, wave(100)))
    assert timeeval(trained, "execute") == 2
    assert "index 40" in capsys.readouterr().err
    assert timeeval(trained, "execute", "--missing", "interpolate") == 0
    assert np.loadtxt(trained / "scores.csv").shape == (100,)


def test_only_an_earlier_runs_output_is_replaced(trained):
    data, before = str(trained / "test.csv"), (trained / "test.csv").read_bytes()
    assert [timeeval(trained, "execute") for _ in range(2)] == [0, 0]
    assert timeeval(trained, "execute", dataOutput=data) == 2
    assert timeeval(trained, "train", dataInput=data, modelOutput=data) == 2
    assert (trained / "test.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("action", "changes", "message"),
    [
        ("trian", {}, "did you mean 'train'"),
        ("execute", {"dataOutput": None}, "needs 'dataOutput'"),
        ("execute", {"modelInput": "absent"}, "does not exist"),
        ("train", {"customParameters": [1]}, "JSON object"),
        ("train", {"customParameters": {"detector": "kde"}}, "Known: maf, scalogram"),
        ("train", {"customParameters": {"epochs": 0}}, "'epochs' must be"),
        ("train", {}, "train.csv"),
    ],
)
def test_a_bad_call_exits_with_its_cause(action, changes, message, trained, capsys):
    assert timeeval(trained, action, **changes) == 2
    assert message in capsys.readouterr().err


def test_an_argument_that_is_not_json(capsys):
    assert main(["timeeval", "{executionType: train}"]) == 2
    assert "not JSON" in capsys.readouterr().err


def test_the_demo_finds_the_faults_and_shows_why(tmp_path):
    assert main(["demo", "series", "--out", str(tmp_path)]) == 0
    scores, labels = (pd.read_csv(tmp_path / name) for name in ("scores.csv", "labels.csv"))
    assert auroc(labels["is_anomaly"], scores["score"]) > 0.95
    assert scores["is_anomaly"].groupby(labels["fault"]).max().tolist() == [1] * 6
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("The signal", "Scalogram", "Reconstruction", "simulated"))
