import json
from pathlib import Path

import numpy as np
import pytest

# Two recordings of four items, on either side of the end of January. The faults are a[1:3] and b[2:].
TIMES = [f"{day}T00:0{minute}:00Z" for day in ("2024-01-31", "2024-02-01") for minute in range(4)]
SCORES = [1, 2, 9, 1.5, 8, 1, 3, 4]
TRUTH = [0, 1, 1, 0, 0, 0, 1, 1]
PLACES = [(name, index) for name in "ab" for index in range(4)]
ROWS = [(*place, time, label) for place, time, label in zip(PLACES, TIMES, TRUTH, strict=True)]
EXPECTED = {
    "items": 8,
    "anomalies": 4,
    "auroc": 13 / 16,
    "accuracy": 0.5,
    "f1": 1 / 3,
    "false_alarm_rate": 0.25,
    "miss_rate": 0.75,
    "events": 2,
    "events_caught": 1,
    "false_events": 1,
    "median_delay_items": 1,
    "median_delay_seconds": 60,
}


def lines(header, rows):
    return "\n".join([header, *rows] if header else rows) + "\n"


@pytest.fixture
def evaluate(cli):
    rows = [f"run/{n}.npz,{i},{t},{s},0.5,{int(s > 5)}" for (n, i, t, _), s in zip(ROWS, SCORES, strict=True)]
    Path("scores.csv").write_text(lines("source,index,time,score,p_value,is_anomaly", rows))

    def run(labels, *words, scores="scores.csv", status=0):
        Path("labels.csv").write_text(labels)
        printed = cli("evaluate", scores, "--labels", "labels.csv", "--json", *words, status=status)
        return printed.err if status else json.loads(printed.out)

    return run


IN_ORDER = lines("label", map(str, TRUTH))
FORMS = {
    "order": IN_ORDER,
    "no header": lines("", list(map(str, TRUTH))),
    "words": lines("Label", [["normal", "Fault"][label] for label in TRUTH]),
    "shuffled": lines("source,index,is_anomaly", [f"{n}.npz,{i},{y}" for n, i, _, y in ROWS[::-1]]),
    "longer paths": lines("file;frame;label", [f"C:\\x\\run\\{n}.npz;{i};{y}" for n, i, _, y in ROWS]),
    "no extension": lines("source,label", [f"{n},{y}" for n, _, _, y in ROWS[4:] + ROWS[:4]]),
    "times": lines("timestamp,flow,anomaly", [f"{t},0.5,{y}" for *_, t, y in ROWS[::-1]]),
    "frame names": lines("file,label", [f"cam_{t[:-1].replace(':', '-')}.png,{y}" for *_, t, y in ROWS[::-1]]),
    "periods": lines("start,end", [f"{TIMES[1]},{TIMES[2]}", f"{TIMES[6]},{TIMES[7]}"]),
    "periods as Excel's days": lines("start,end", ["45322.00069444,45322.00138889", "45323.00138889,45323.00208333"]),
    "periods by index": lines("source,start,end", ["a.npz,1,2", "b.npz,2,3"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_labels_gives_the_same_metrics(evaluate, form):
    result = evaluate(FORMS[form])
    assert {key: result[key] for key in EXPECTED} == pytest.approx(EXPECTED)


def test_a_label_for_a_file_covers_its_items_and_the_rest_is_left_out(evaluate):
    result = evaluate("file,label\nb.npz,1\nother.npz,0\n")
    assert (result["items"], result["anomalies"], result["auroc"], result["miss_rate"]) == (4, 4, None, 0.75)
    assert "only one class" in result["notes"][0]


def test_a_period_that_ends_on_a_day_includes_that_day(evaluate):
    assert evaluate("start,end\n2024-02-01,2024-02-01\n")["anomalies"] == 4


def test_groups_by_month_and_by_a_column(evaluate):
    labels = lines("label,phase", [f"{y},{'start' if i == 0 else 'middle'}" for _, i, _, y in ROWS])
    by = evaluate(labels, "--by", "month", "--by", "phase")["by"]
    assert {month: group["auroc"] for month, group in by["month"].items()} == {"2024-01": 1, "2024-02": 0.5}
    assert [group["events_caught"] for group in by["month"].values()] == [1, 0]
    assert (by["phase"]["start"]["false_alarm_rate"], by["phase"]["start"]["auroc"]) == (0.5, None)
    assert list(evaluate(labels, "--by", "month", "--timezone", "America/Denver")["by"]["month"]) == ["2024-01"]


def test_another_tools_scores(evaluate):
    Path("theirs.txt").write_text(lines("", [str(-score) for score in SCORES]))
    result = evaluate(IN_ORDER, "--lower-is-anomalous", scores="theirs.txt")
    assert (result["auroc"], result["f1"]) == pytest.approx((13 / 16, 8 / 9))
    assert "flatters" in result["notes"][0]
    assert evaluate(IN_ORDER, "--lower-is-anomalous", "--threshold=-5", scores="theirs.txt")["miss_rate"] == 0.75
    np.save("theirs.npy", SCORES)
    assert evaluate(IN_ORDER, scores="theirs.npy")["auroc"] == 13 / 16


def test_repeated_times_pair_in_order(evaluate):
    Path("theirs.csv").write_text(lines("time,score", [f"{TIMES[0]},1", f"{TIMES[0]},2", f"{TIMES[1]},0"]))
    labels = lines("time,label", [f"{TIMES[1]},0", f"{TIMES[0]},0", f"{TIMES[0]},1"])
    assert evaluate(labels, scores="theirs.csv")["auroc"] == 1


def test_labels_beside_the_scores_and_the_table_for_people(cli):
    Path("both.csv").write_text(
        lines("Score;Label", [f"{s};{y}".replace(".", ",") for s, y in zip(SCORES, TRUTH, strict=True)])
    )
    assert ["AUROC", "0.8125"] in [line.split() for line in cli("evaluate", "both.csv").out.splitlines()]


def test_our_alarms_are_never_taken_for_labels(cli, evaluate):
    assert "--labels" in cli("evaluate", "scores.csv", status=2).err


@pytest.mark.parametrize(
    ("labels", "words", "message"),
    [
        ("label\n0\n1\n", [], "2 labels and scores.csv has 8 scores"),
        (IN_ORDER.replace("0", "-1"), [], "holds '-1'"),
        ("source,index,label\nelsewhere/a.npz,0,1\n", [], "No label"),
        ("source,label\nx/run/a.npz,0\ny/run/a.npz,1\n", [], "tell them apart"),
        (IN_ORDER.replace("1", "maybe", 1), [], "'maybe' is not a number"),
        ("a,b\n0,1\n", [], "--label-column"),
        ("start,end\n3,1\n", [], "ends before it starts"),
        (IN_ORDER, ["--by", "phase"], "Unknown group 'phase'"),
        (IN_ORDER, ["--threshold", "nan"], "finite number"),
    ],
)
def test_what_cannot_be_paired_is_explained(evaluate, labels, words, message):
    assert message in evaluate(labels, *words, status=2)


def test_a_missing_score_never_passes_as_normal(evaluate):
    Path("theirs.csv").write_text("index,score\n0,1\n1,\n")
    assert "data row 2" in evaluate("label\n0\n1\n", scores="theirs.csv", status=2)


@pytest.mark.parametrize("labels", ["file,label\na.npy,0\nb.npy,1\n", "source,index,label\na.npy,0,0\nb.npy,1,1\n"])
def test_labels_for_a_file_reach_the_workpieces_stacked_in_it(evaluate, labels):
    rows = [f"{name}.npy[{part}],{score}" for name, score in (("a", 1), ("b", 2)) for part in range(2)]
    Path("stacked.csv").write_text(lines("source,score", rows))
    result = evaluate(labels, scores="stacked.csv")
    assert (result["items"], result["auroc"]) == (2 if "index" in labels else 4, 1)
