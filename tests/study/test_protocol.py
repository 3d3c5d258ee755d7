import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from sklearn.metrics import average_precision_score, f1_score, roc_auc_score

import forecastad_jax as fad
from forecastad_jax.cli.main import main
from forecastad_jax.evaluation.labelling.days import Day
from forecastad_jax.study import sweep
from forecastad_jax.study.plan import Plan
from forecastad_jax.study.split import Split
from forecastad_jax.training import loop
from tests.study import plant

CONFIGS = Path(__file__).parents[2] / "configs"
SIMPLE = {"mean": {"detector": "negative_mean"}, "clock": {"detector": "time_of_day"}, "CFlow": {"external": "cflow"}}
EVERYTHING = {"methods": SIMPLE, "training": ["Tr#1", "Tr#2"], "tables": ["ranking", "thresholds", "months"]}
PHASES = {"Ts#1": ["middle"], "Ts#2": ["start", "end"], "Ts#3": ["start", "middle", "end"]}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return plant.write(tmp_path_factory.mktemp("plant"))


def study(data, out, *options, experiment=EVERYTHING, labelled=True):
    config = out.parent / "mine.py"
    config.write_text(f"def get_config():\n    return {{'seeds': 2, 'experiments': [{experiment!r}]}}\n")
    labels = ["--labels", str(data / "labels.csv")] if labelled else []
    return main(["study", str(config), str(data), "--out", str(out), *labels, *options])


def results(out):
    return pd.read_csv(out / "results" / "mine.csv").fillna({"month": "", "rule": ""})


@pytest.fixture(scope="module")
def finished(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("study") / "out"
    assert study(data, out) == 0
    return out


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def frames_of(out, part):
    """The part's frames and their negative means, found without the study's code."""
    frames = np.concatenate([plant.thinned(number).values for number in range(9)])
    times = np.concatenate([plant.thinned(number).times for number in range(9)])
    columns = {name: plant.truth(f"{name}s", plant.EVERY) for name in ("label", "phase")}
    table = pd.DataFrame({"score": -frames.mean((1, 2), dtype=np.float64), **columns})
    dates = pd.to_datetime(times, unit="s").strftime("%Y-%m-%d")
    return table.assign(day=dates)[dates.isin(json.loads((out / "study.json").read_text())[part]["days"])]


@pytest.mark.parametrize("test", PHASES)
def test_the_ranking_is_that_of_the_test_days_in_the_setups_phases(finished, test):
    frames = frames_of(finished, "test").query("phase in @PHASES[@test]")
    found = results(finished).query("method == 'mean' and table == 'ranking' and test == @test")
    for metric, measure in {"AUROC": roc_auc_score, "AUPR": average_precision_score}.items():
        values = found.loc[found["metric"] == metric, "value"]
        np.testing.assert_allclose(values, [measure(frames["label"], frames["score"])] * 4, atol=1e-3)


@pytest.mark.parametrize(("training", "phases"), [("Tr#1", "Ts#1"), ("Tr#2", "Ts#3")])
@pytest.mark.parametrize("rule", ["F1 rule", "G-mean rule"])
def test_thresholds_come_from_the_validation_days(finished, training, phases, rule):
    known, frames = frames_of(finished, "validation").query("phase in @PHASES[@phases]"), frames_of(finished, "test")
    ordered, faulty = np.sort(known["score"])[::-1], known["label"] == 1

    def merit(threshold):
        alarms = known["score"] > threshold
        both = 2 * (alarms & faulty).sum() / (alarms.sum() + faulty.sum())
        return both if rule == "F1 rule" else alarms[faulty].mean() * (~alarms)[~faulty].mean()

    threshold = max([*(ordered[1:] + ordered[:-1]) / 2, ordered[-1] - 1e-3], key=merit)
    found = results(finished).query("method == 'mean' and training == @training and rule == @rule and test == 'Ts#3'")
    expected = f1_score(frames["label"], frames["score"] > threshold)
    assert found.query("metric == 'F1'")["value"].tolist() == pytest.approx([expected] * 2)


def test_a_month_without_anomalies_gets_a_dash(finished):
    page = (finished / "results" / "mine.md").read_text()
    may = next(line for line in page.splitlines() if "2025-05" in line)
    assert [cell.strip() for cell in may.split("|")[-7:-1]] == ["-"] * 6
    assert "2025-06" in page and "overall" in page and "No scores yet for CFlow" in page


def test_a_finished_sweep_trains_nothing_and_a_larger_one_only_what_is_new(data, out, finished, monkeypatch):
    trained, train = [], sweep.Sweep._train
    monkeypatch.setattr(sweep.Sweep, "_train", lambda self, run, to: trained.append(run) or train(self, run, to))
    next(out.glob("runs/negative_mean-Tr2-seed0-*/test.csv")).unlink()
    assert study(data, out) == 0 and not trained
    pd.testing.assert_frame_equal(results(out), results(finished))
    assert study(data, out, "--config.seeds=3") == 0
    assert [run.seed for run in trained] == [2] * 4


def test_a_runs_scores_go_through_evaluate(data, finished, capsys):
    scores = next(finished.glob("runs/negative_mean-Tr2-seed0-*/test.csv"))
    assert main(["evaluate", str(scores), "--labels", str(data / "labels.csv"), "--json"]) == 0
    found = results(finished).query("method == 'mean' and table == 'ranking' and test == 'Ts#3' and metric == 'AUROC'")
    assert json.loads(capsys.readouterr().out)["auroc"] == pytest.approx(found["value"].iloc[0])


@pytest.mark.parametrize("option", ["--config.every=2", "--config.split_seed=1", "--config.deployment_from=2025-06-04"])
def test_a_folder_refuses_other_frames(data, out, option, capsys):
    assert study(data, out, option) == 2
    assert "study of other frames" in capsys.readouterr().err


def test_foreign_folders_and_damaged_scores_are_named(data, out, capsys):
    next(out.glob("runs/*/test.csv")).write_text("score\n1\n")
    assert study(data, out) == 2 and "test.csv is damaged" in capsys.readouterr().err
    (out / "study.json").unlink()
    assert study(data, out) == 2 and "not a study's folder" in capsys.readouterr().err


def test_without_labels_the_rules_are_used_and_the_page_says_so(data, tmp_path):
    experiment, options = {"methods": {"clock": SIMPLE["clock"]}}, "--config.tolerated=0.02"
    assert study(data, tmp_path / "out", options, experiment=experiment, labelled=False) == 0
    assert "unreviewed" in (tmp_path / "out" / "results" / "mine.md").read_text()
    assert pd.read_csv(tmp_path / "out" / "labels.csv")["reason"].notna().all()


def test_anomalibs_scores_join_the_table(data, out, capsys):
    assert study(data, out, "--anomalib") == 0
    counts = {part: len(list((out / "anomalib" / part / "normal").iterdir())) for part in ("Tr1", "Tr2")}
    training = frames_of(out, "training")
    assert counts == {"Tr1": (training["phase"] == "middle").sum(), "Tr2": len(training)}
    assert len(list(out.glob("anomalib/held_out/test/abnormal/*.png"))) == frames_of(out, "test")["label"].sum()
    pictures = sorted(out.glob("anomalib/held_out/*/*/*.png"), reverse=True)
    scores = pd.DataFrame({"image_path": pictures, "pred_score": [-np.mean(Image.open(path)) for path in pictures]})
    (out / "external").mkdir()
    scores.to_csv(out / "external" / "cflow-Tr2-seed0.csv", index=False)
    scores.assign(pred_score=-scores["pred_score"]).to_csv(out / "external" / "cflow-Tr2-seed1.csv", index=False)
    assert study(data, out) == 0
    found = results(out).query("training == 'Tr#2' and table == 'ranking' and metric == 'AUROC' and test == 'Ts#3'")
    ours, theirs = (found.loc[found["method"] == name, "value"].to_numpy() for name in ("mean", "CFlow"))
    np.testing.assert_allclose(theirs, [ours[0], 1 - ours[0]], atol=0.01)
    error = 100 * np.std(theirs, ddof=1) / np.sqrt(2)
    assert f"50.0 ({error:.1f})" in next(line for line in capsys.readouterr().out.splitlines() if "CFlow" in line)

    for broken, complaint in [(scores[5:], "no finite score for 5"), (pd.concat([scores] * 2), "twice")]:
        broken.to_csv(out / "external" / "cflow-Tr2-seed0.csv", index=False)
        assert study(data, out) == 2 and complaint in capsys.readouterr().err


def test_an_interrupted_run_resumes_and_pretraining_is_shared(data, tmp_path, monkeypatch):
    small = {"latent_size": 8, "steps_per_epoch": 2}
    methods = {
        "autoencoder": {"detector": "autoencoder", "epochs": 2, **small},
        "PaDiM": {"detector": "padim", "pretrain_epochs": 2, "channels": 4, **small},
    }
    steps, step = [], loop.train_steps

    def counting(*arguments):
        steps.append(int(arguments[-1].steps[0]))
        if steps == [0, 1, 2]:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(loop, "train_steps", counting)
    experiment = {"methods": methods, "seeds": 1}
    assert [study(data, tmp_path / "out", "--config.every=3", experiment=experiment) for _ in range(2)] == [130, 0]
    assert steps == [0, 1, 2, 2, 3]
    first, second = (fad.load(next(tmp_path.glob(f"out/runs/{name}-*/model"))) for name in ("autoencoder", "padim"))
    shared = first.params["network"]["params"]["encoder"], second.params["extractor"]["params"]
    np.testing.assert_array_equal(shared[0]["kernel_0"], shared[1]["kernel_0"])
    assert "encoder" in (tmp_path / "out" / "results" / "mine.md").read_text()


def test_a_run_that_diverges_does_not_stop_the_others(data, tmp_path, monkeypatch, capsys):
    def diverge(*arguments):
        raise fad.TrainingError("The loss is not finite.")

    monkeypatch.setattr("forecastad_jax.detectors.baselines.simple.NegativeMean._fit", diverge)
    assert study(data, tmp_path / "out") == 1
    assert set(results(tmp_path / "out")["method"]) == {"clock"} and "negative_mean-Tr1" in capsys.readouterr().err


@given(st.integers(3, 30), st.integers(2, 12), st.integers(0, 9), st.floats(0.05, 0.95))
def test_every_day_is_in_one_part_and_training_has_no_anomaly(normal, faulty, seed, share):
    labels = np.random.default_rng(seed).permutation([0.0] * normal + [1.0] * faulty + [np.nan])
    days = [Day(fad.Recording(np.zeros(1), source=str(number)), np.array([number])) for number in range(len(labels))]
    settings = Plan.of({"experiments": [EVERYTHING], "split_seed": seed, "training_share": share}).settings
    split = Split.of(days, pd.DataFrame({"label": labels}), settings)
    rows = [row for part in split.days for row in split.frames(part).index]
    assert sorted(rows) == np.flatnonzero(~np.isnan(labels)).tolist()
    assert [set(split.frames(part)["label"]) for part in split.days] == [{0}, {0, 1}, {0, 1}, set()]


@pytest.mark.parametrize(
    "path", [p for p in sorted(CONFIGS.glob("*.py")) if "train.py" not in p.read_text()], ids=lambda path: path.stem
)
def test_every_config_is_a_plan(path):
    plan = Plan.of(runpy.run_path(str(path))["get_config"]().to_dict())
    for experiment in plan.experiments:
        names = [run.name for run in experiment.runs()]
        assert len(set(names)) == len(names) > 1


def test_experiments_share_equal_runs_and_settings_reach_the_paper_methods():
    plan = Plan.of(runpy.run_path(str(CONFIGS / "paper.py"))["get_config"]().to_dict() | {"size": 64})
    assert len(set.intersection(*({run.name for run in one.runs()} for one in plan.experiments))) == 5
    sizes = {method.name: method.create(0).config.get("size") for method in plan.experiments[0].methods[-2:]}
    assert sizes == {"ForecastAD, paper": 64, "ForecastAD, default": fad.create("forecastad").config.size}


@pytest.mark.parametrize(
    ("config", "complaint"),
    [
        ({}, "needs `experiments`"),
        ({"experiments": ["x"]}, "An experiment is a dict"),
        ({"experiments": [EVERYTHING], "seed": 1}, "did you mean 'seeds'"),
        ({"experiments": [EVERYTHING], "deployment_from": "June"}, "a date such as"),
        ({"experiments": [EVERYTHING | {"training": ["Tr#3"]}]}, "some of Tr#1, Tr#2"),
        ({"experiments": [{"methods": {"a": {"detector": "padim", "chanels": 3}}}]}, "method 'a'.*'channels'"),
        ({"experiments": [{"methods": {"a": {"detector": "padim", "extractor": "x"}}}]}, "not registered"),
        ({"experiments": [{"methods": {"a": {"detector": "lof"}}}]}, "does not score single frames"),
        ({"experiments": [{"methods": {"a": {"external": "../x"}}}]}, "plain name"),
    ],
)
def test_a_mistaken_config_is_refused_before_any_work(config, complaint):
    with pytest.raises(fad.InputError, match=complaint):
        Plan.of(config)
