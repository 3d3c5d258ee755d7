import datetime
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import forecastad_jax as fad
from forecastad_jax.cli.main import main
from forecastad_jax.evaluation.labelling.cleaning import clean, nearest_distances, usual_distance
from forecastad_jax.evaluation.labelling.clusters import cluster_frames
from forecastad_jax.evaluation.labelling.days import split_days
from forecastad_jax.evaluation.labelling.given import labelled_frames
from forecastad_jax.evaluation.labelling.limits import Limits
from forecastad_jax.evaluation.labelling.measures import measure_middle
from forecastad_jax.evaluation.labelling.rules import label_days
from tests.study import plant

NOON = 300


def label(recordings, **limits):
    return label_days(split_days(recordings), Limits(**limits))


def normal_days(count=3):
    return [day.recording for day in plant.days()[:count]]


def changed(change, at=NOON):
    """Three normal days, one frame or stretch of the first being changed."""
    first, *others = normal_days()
    frames = first.values.copy()
    frames[at] = change(frames[at])
    return [replace(first, values=frames), *others]


@pytest.fixture(scope="module")
def table():
    return label([day.recording for day in plant.days()])


def test_the_phases_are_the_simulators(table):
    for phase in ("start", "middle", "end"):
        assert (table["phase"][plant.truth("phases") == phase] == phase).mean() > 0.9


def test_marked_frames_are_faulty_and_every_frame_has_a_reason(table):
    assert plant.truth("labels")[table["label"] == 1].mean() > 0.9
    assert (table["label"][plant.truth("kinds") == "wrong_trend"] == 1).mean() > 0.5
    assert table["label"].isna().mean() < 0.02 and (table["reason"] != "").all()


def test_the_measures_follow_the_papers_words():
    frames = np.random.default_rng(0).integers(0, 1000, (9, 7, 8)).astype(np.uint16)
    exact = frames.astype(float)

    def apart(one, other):
        return np.percentile((one - other) ** 2, 95)

    for number, (frame, found) in enumerate(zip(exact, measure_middle(frames), strict=True)):
        steps = np.pad(frame[:, 1:] - frame[:, :-1], 1, "symmetric")
        sobel = np.outer([1, 2, 1], [-1, 0, 1])
        edges = [(steps[i : i + 3, j : j + 3] * sobel).sum() for i in range(7) for j in range(7)]
        expected = [
            apart(frame, exact[max(number - 1, 0)]),
            frame.mean() - exact.mean(),
            np.mean([apart(frame, template) for template in exact[:5]]),
            np.abs(frame[1:] - frame[:-1]).max(),
            np.abs(edges).mean(),
        ]
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "findings"),
    [
        (lambda frame: frame - 150, ["R1", "R2", "R3"]),
        (lambda frame: frame + 200, ["R1", "R3"]),
        (lambda frame: frame + 80 * (np.arange(16) == 8)[:, None], ["R4: horizontal"]),
        (lambda frame: frame + 150 * (np.arange(20) == 9)[None], ["R4: vertical"]),
    ],
)
def test_each_rule_names_its_fault(change, findings):
    frame = label(changed(change)).loc[NOON]
    assert frame["label"] == 1 and frame["phase"] == "middle"
    assert all(finding in frame["reason"] for finding in findings)


def test_cooling_during_the_start_is_anomalous_and_a_pause_gets_no_label():
    falling = label(changed(lambda frames: frames[::-1], slice(12, 20)))
    assert falling["reason"][14:19].str.startswith("contrary trend").all() and (falling["label"][2:10] == 0).all()
    assert label(changed(lambda frames: frames[:1], slice(12, 20)))["label"][14:19].isna().all()


def test_short_and_cold_days_are_dropped():
    first, second, *others = normal_days(5)
    cold = replace(second, values=300 + (second.values - 300) / 4)
    table = label([first[:60], cold, *others])
    reasons = table.groupby("day")["reason"].first().str.split(":").str[0].tolist()
    assert reasons[:2] == ["short day", "cold day"]
    assert table.groupby("day")["label"].count().astype(bool).tolist() == [False, False, True, True, True]


def test_days_without_ramps_are_all_middle():
    assert (label([recording[100:400] for recording in normal_days()])["phase"] == "middle").all()


def test_labels_do_not_depend_on_the_unit():
    days = [day.recording[::3] for day in plant.days()[4:7]]
    counts = [replace(day, values=np.round((day.values + 273.15) * 64).astype(np.uint16)) for day in days]
    assert (label(days)["label"].fillna(2) == label(counts)["label"].fillna(2)).mean() > 0.995


@given(st.sets(st.integers(1, 59), max_size=6), st.randoms())
def test_days_do_not_depend_on_how_the_frames_were_filed(cuts, random):
    times = np.concatenate([day * 86400 + 60.0 * np.arange(20) for day in range(3)])
    whole = fad.Recording(np.arange(60)[:, None, None] * np.ones((1, 4, 4)), times)
    edges = [0, *sorted(cuts), 60]
    parts = random.sample([whole[a:b] for a, b in itertools.pairwise(edges)], len(edges) - 1)
    days, joined = split_days(parts), np.concatenate([part.values for part in parts])
    assert [day.name for day in days] == ["1970-01-01", "1970-01-02", "1970-01-03"]
    np.testing.assert_array_equal(np.concatenate([day.frames() for day in days]), whole.values)
    np.testing.assert_array_equal(np.concatenate([joined[day.rows] for day in days]), whole.values)


def test_a_day_may_cross_midnight_unless_the_camera_never_stops():
    hours = fad.Recording(np.ones((48, 4, 4)), 3600.0 * np.arange(48))
    assert [len(day) for day in split_days([hours[20:30]])] == [10]
    assert [len(day) for day in split_days([hours], datetime.timezone(datetime.timedelta(hours=4)))] == [20, 24, 4]
    assert [day.name for day in split_days([hours[:3], hours[10:12]])] == ["1970-01-01", "1970-01-01_2"]


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda day: [day, day], "overlap in time"),
        (lambda day: [replace(day, times=None)], "no times"),
        (lambda day: [replace(day, values=day.values * np.nan)], "missing"),
        (lambda day: [replace(day, values=day.values[:, 0])], "expected .frames, height, width"),
        (lambda day: [day[:9], replace(day, values=day.values[:, 1:])[9:]], "differ in frame size"),
        (lambda day: [day[:5]], "No day has 10 frames"),
    ],
)
def test_unusable_frames_are_refused(spoil, complaint):
    with pytest.raises(fad.InputError, match=complaint):
        label(spoil(normal_days()[0]))


def test_clusters_divide_the_labelled_frames_and_show_their_means(table):
    recordings = [day.recording for day in plant.days()]
    frames, clusters = (
        np.concatenate([day.values for day in recordings]),
        cluster_frames(split_days(recordings), table, 3),
    )
    assert sorted(row for cluster in clusters for row in cluster.rows) == table.dropna(subset="label").index.tolist()
    for cluster in clusters:
        assert (table["label"][cluster.rows] == cluster.label).all()
        np.testing.assert_allclose(cluster.centre, frames[cluster.rows].mean(0, dtype=np.float64))


def test_cleaning_takes_the_label_of_far_normal_frames_only():
    rng = np.random.default_rng(0)
    training, embeddings = list(rng.normal(size=(3, 200, 2))), np.array([[0, 0], [9, 9], [9, 9]])
    slow = np.linalg.norm(training[0][:, None] - training[1][None], axis=-1).min(1)
    np.testing.assert_allclose(nearest_distances(training[0], training[1]), slow, atol=1e-6)
    assert 0.3 < usual_distance(training) < 1.5
    table = pd.DataFrame({"label": [0.0, 0.0, 1.0], "reason": "given"})
    cleaned = clean(table, embeddings, training)
    np.testing.assert_array_equal(cleaned["label"], [0, np.nan, 1])
    assert cleaned["reason"][1].startswith("cleaned") and table["label"][1] == 0
    assert clean(table, embeddings, training, limit=20)["label"].notna().all()


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return plant.write(tmp_path_factory.mktemp("plant"), every=4)


def test_the_command_writes_labels_that_read_back_and_a_sheet(data, tmp_path, capsys):
    out, sheet = tmp_path / "labels.csv", tmp_path / "sheet.png"
    command = ["label", str(data), "--out", str(out), "--sheet", str(sheet), "--clusters", "2", "--r2-percentile", "3"]
    assert main(command) == 0 and "frames are anomalous" in capsys.readouterr().err
    written = pd.read_csv(out)
    assert written.columns[:8].tolist() == ["source", "index", "time", "day", "phase", "label", "reason", "cluster"]
    assert written["reason"].str.contains("R2").sum() == pytest.approx(0.03 * written["r2"].count(), abs=1)
    assert written["cluster"].max() == 3 and np.asarray(Image.open(sheet)).std() > 10
    recordings = fad.create("negative_mean").read(data)
    back = labelled_frames(recordings, split_days(recordings), out)
    pd.testing.assert_frame_equal(
        back[["phase", "label", "reason"]], written[["phase", "label", "reason"]], check_dtype=False
    )
    assert main(command) == 2 and "--force" in capsys.readouterr().err


def test_given_labels_keep_their_values_and_get_the_phases_that_they_lack(data, tmp_path):
    given, recordings = pd.read_csv(data / "labels.csv"), fad.create("negative_mean").read(data)
    days, path = split_days(recordings), tmp_path / "labels.csv"
    given.drop(columns="phase")[::-1].to_csv(path, index=False)
    table = labelled_frames(recordings, days, path)
    assert (table["label"] == given["label"]).all() and (table["phase"] == given["phase"]).mean() > 0.95
    given.assign(phase=given["phase"].str[0].str.upper()).to_csv(path, index=False)
    assert (labelled_frames(recordings, days, path)["phase"] == given["phase"]).all()
    given.assign(phase="noon").to_csv(path, index=False)
    with pytest.raises(fad.InputError, match="'noon' is no phase"):
        labelled_frames(recordings, days, path)


def test_the_command_cleans_with_a_paper_model(data, tmp_path, capsys):
    small = {"size": 64, "latent_size": 8, "lstm_layers": 1, "context": 1, "span": 1, "batch_size": 2}
    model = fad.create("forecastad", "paper", **small, pretrain_epochs=0, epochs=1, steps_per_epoch=1)
    model.fit([day[:12] for day in plant.normal()[:3]]).save(tmp_path / "model")
    known, (first, second) = plant.thinned(0), (tmp_path / name for name in ("a.npz", "b.npz"))
    np.savez(second, frames=known.values, timestamps=known.times)
    np.savez(first, frames=known.values[::-1], timestamps=known.times + 86400)
    cleaning = ["--clean", str(tmp_path / "model"), "--training", str(second), "--distance", "1e-6"]
    assert main(["label", str(first), str(second), "--out", str(tmp_path / "labels.csv"), *cleaning]) == 0
    removed = (
        pd.read_csv(tmp_path / "labels.csv").groupby("source")["reason"].agg(lambda r: r.str.contains("cleaned").mean())
    )
    assert removed[str(first)] > 0.8 and removed[str(second)] == 0
    assert main(["label", str(first), *cleaning[:4]]) == 2 and "pass --distance" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--r1-percentile", "101"], "between 0 and 100"),
        (["--trend", "nan"], "--trend must"),
        (["--clean", "model"], "--training"),
        (["--sheet", "sheet.txt"], ".png"),
        (["--clusters", "0"], "--clusters"),
    ],
)
def test_mistaken_options_are_refused(data, options, complaint, capsys):
    assert main(["label", str(data), *options]) == 2
    assert complaint in capsys.readouterr().err
