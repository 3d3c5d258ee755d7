import numpy as np
import pandas as pd
import pytest

import forecastad_jax as fad
from forecastad_jax.cli.main import main
from forecastad_jax.cli.scenarios import cycles


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_sample_writes_what_the_model_draws(maf, capsys):
    maf.save("model")
    expected = maf.sample(3, seed=4)
    for name, read in (("a.npy", np.load), ("a.csv", lambda path: np.loadtxt(path, delimiter=","))):
        assert main(["sample", "model", "-n", "3", "--seed", "4", "--out", name]) == 0
        np.testing.assert_array_equal(read(name), expected)
    assert main(["sample", "model", "-n", "2"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 2
    for words in (["--out", "a.csv"], ["--out", "a.png"], ["-n", "0"]):
        assert main(["sample", "model", *words]) == 2
    np.testing.assert_array_equal(np.loadtxt("a.csv", delimiter=","), expected)


def test_simulated_files_train_score_and_evaluate(capsys, monkeypatch):
    monkeypatch.setattr(cycles, "_TRAINING", 100)
    monkeypatch.setattr(cycles, "_TESTED", 20)
    assert main(["simulate", "cycles", "--out", "data"]) == 0
    assert main(["train", "lof", "data/train", "--out", "model"]) == 0
    assert "each row is a cycle" in capsys.readouterr().err
    assert main(["score", "model", "data/test", "--out", "scores.csv"]) == 0
    assert main(["evaluate", "scores.csv", "--labels", "data/labels.csv"]) == 0
    assert pd.read_csv("data/labels.csv").groupby("is_anomaly").size().tolist() == [40, 120]
    assert main(["sample", "model"]) == 2
    assert "cannot generate" in capsys.readouterr().err


def test_the_demo_draws_every_figure(monkeypatch, tmp_path):
    monkeypatch.setattr(cycles, "_TRAINING", 100)
    monkeypatch.setattr(cycles, "_TESTED", 20)
    quick = ("maf", {"gaussian_start": False, "layers": 1, "epochs": 1})
    monkeypatch.setattr(cycles, "_MODELS", cycles._MODELS | {"MAF": quick, "FFJORD": quick})
    assert main(["demo", "cycles", "--out", "demo"]) == 0
    page = (tmp_path / "demo" / "report.html").read_text()
    for title in ("Cycles with tau 20", "FFJORD: variance", "Likelihoods", "Area under", "generated against real"):
        assert title in page
    assert len(pd.read_csv("demo/scores.csv")) == 160 and fad.load("demo/model").name == "maf"
