"""What the monitor calls steady data, sudden faults, slow drift and broken channels."""

import numpy as np
import pandas as pd
import pytest

import forecastad_jax as fad
from forecastad_jax.detectors.monitoring.policy import Policy
from tests.contract.freeze import FOLDER
from tests.monitor.plants import START, cycle_model, events, logged, pump, series_model, share, strokes


def test_steady_data_is_normal():
    for table in (series_model().monitor(logged(pump(4000, 1))), cycle_model().monitor(strokes(3000, 1))):
        assert share(table, "normal") >= 0.98
        assert share(table, "drift") + share(table, "sensor") <= 0.002
        assert ((table["event"] == 0) == (table["status"] == "normal")).all()
        assert ((table["reason"] == "") == (table["status"] == "normal")).all()


def test_on_steady_cycles_the_faults_are_the_alarms():
    cycles = strokes(1500, 1)
    cycles[::75, 20] += 0.8
    table = cycle_model().monitor(cycles)
    assert table["is_anomaly"].sum() > 10
    np.testing.assert_array_equal(table["status"] == "fault", table["is_anomaly"] == 1)


def test_a_spike_is_a_fault_at_once_and_not_for_the_rest_of_its_window():
    values = pump(1000, 1)
    values[500:503, 1] += 12
    table = series_model().monitor(logged(values))
    assert share(table, "fault", slice(500, 503)) == 1 and "flow" in table["reason"][500]
    assert table["is_anomaly"][515:540].all() and share(table, "normal", slice(520, None)) == 1
    assert events(table, "fault") == 1


@pytest.mark.parametrize(("channel", "size"), [(0, 0.5), (0, 3), (2, 1), (2, 50)])
def test_a_step_is_a_fault_for_the_set_time_and_then_drift_with_its_start(channel, size):
    values = pump(2500, 1)
    values[1000:, channel] += size
    table = series_model().monitor(logged(values))
    first = int(np.argmax(table["status"] == "fault"))
    assert 1000 <= first < 1020
    least = 0.95 if size >= 1 else 0.8  # a faint step passes for a spike at first
    assert share(table, "fault", slice(1000, 1250)) >= least
    assert share(table, "drift", slice(1400, None)) >= 0.98 and share(table, "normal", slice(1100, None)) == 0
    reason = table["reason"].iloc[-1]
    assert f"{pd.Timestamp(START + 60 * first, unit='s')} UTC" in reason
    assert ("pressure", "flow", "heat")[channel] in reason
    assert float(reason.split("moved by ")[1].split()[0]) == pytest.approx(size, rel=0.25)


def test_the_time_as_a_fault_can_be_set():
    model, cycles = cycle_model(), strokes(400, 1)
    cycles[100:, 20] += 3
    model.config.fault_duration = 50
    table = model.monitor(cycles)
    assert share(table, "fault", slice(100, 150)) == 1 and share(table, "drift", slice(150, None)) >= 0.98
    assert "cycle 100" in table["reason"].iloc[-1] and "time point 20" in table["reason"].iloc[-1]


@pytest.mark.parametrize(("seconds", "items"), [(np.nan, 256), (1, 3600), (60, 256), (600, 144), (3600, 33)])
def test_by_default_it_lies_between_an_hour_and_a_day(seconds, items):
    assert Policy(0, 1, 0.01, None, None, 5).hold(1, seconds) == items


def test_a_gap_does_not_start_the_time_as_a_fault_anew():
    recording = logged(pump(1600, 1))
    recording.values[1000:, 0] += 0.5
    recording.times[1100:] += 7200
    table = series_model().monitor(recording)
    assert share(table, "fault", slice(1170, 1240)) == 1 and share(table, "drift", slice(1340, None)) == 1


def test_the_echo_of_a_spike_never_becomes_the_baseline():
    model, values = series_model(), pump(900, 1)
    model.config.fault_duration = 96
    values[300:303, 1] += 30
    assert share(model.monitor(logged(values)), "normal", slice(320, None)) == 1


def test_the_end_of_a_long_change_is_no_long_fault():
    values = pump(2500, 1)
    values[500:1500, 2] += 3
    table = series_model().monitor(logged(values))
    assert share(table, "fault", slice(1520, None)) == 0 and share(table, "normal", slice(1600, None)) == 1


def test_slow_change_in_a_series_is_one_drift_and_faults_stand_out_from_it():
    values = pump(6000, 1)
    values[:, 2] += np.linspace(0, 10, 6000)
    values[4000:4010, 2] -= 2
    values[5000:5150, 0] += 1.5
    table = series_model().monitor(logged(values))
    is_faulty = np.isin(np.arange(6000), [*range(4000, 4020), *range(5000, 5230)])
    assert share(table, "fault", ~is_faulty) <= 0.01 and share(table, "normal", slice(1500, None)) == 0
    assert share(table, "fault", slice(4000, 4010)) >= 0.9 and share(table, "fault", slice(5000, 5150)) >= 0.9
    assert events(table, "drift") == 1 and "heat has moved by +" in table["reason"].iloc[-1]


def test_slow_change_in_cycles_is_drift_and_faults_stand_out_from_it():
    cycles = strokes(3000, 1)
    cycles[:, 10] += np.linspace(0, 6, 3000)
    faulty = np.arange(1500, 3000, 100)
    cycles[faulty, 20] += 1.5
    table = cycle_model().monitor(cycles)
    assert share(table, "fault", np.delete(np.arange(3000), faulty)) <= 0.03
    assert share(table, "fault", faulty) >= 0.9 and share(table, "normal", slice(1000, None)) == 0
    assert "time point 10" in table["reason"].iloc[-1]


def test_a_stuck_channel_gets_one_notice_and_the_others_are_still_watched():
    values = pump(3000, 1)
    values[1000:2500, 1] = values[999, 1]
    values[1800:1810, 0] += 2
    table = series_model().monitor(logged(values))
    assert events(table, "sensor") == 1 and table["reason"][1100] == "A channel is stuck: flow repeats row 999."
    assert share(table, "sensor", slice(1010, 1800)) == 1 and share(table, "fault", slice(1800, 1810)) >= 0.9
    assert share(table, "fault", slice(2500, None)) <= 0.01 and share(table, "normal", slice(2700, None)) == 1


@pytest.mark.parametrize(("repeats", "notices"), [(3, 0), (60, 1)])
def test_a_frozen_stream_is_named_and_a_pause_is_not(repeats, notices):
    cycles = strokes(300, 1)
    cycles[100 : 100 + repeats] = cycles[99]
    table = cycle_model().monitor(cycles)
    assert events(table, "sensor") == notices
    assert not notices or table["reason"][159] == "The stream is frozen: every cycle repeats cycle 99."


def test_a_budget_of_false_events_holds_and_gross_faults_still_show(caplog):
    def timed(cycles):
        return fad.Recording(cycles, START + 300.0 * np.arange(len(cycles)))

    model = fad.create("lof", false_alarm_rate=0.05, false_events_per_day=1).fit(timed(strokes(1000, 0)))
    cycles = strokes(30 * 288, 1)
    cycles[8000, 20] += 30
    table = model.monitor(timed(cycles))
    assert table["is_anomaly"].sum() > 200 and 15 <= events(table, "fault") <= 60
    assert table["status"][8000] == "fault"


def test_a_budget_needs_times():
    model = cycle_model()
    model.config.false_events_per_day = 1
    with pytest.raises(fad.InputError, match="train on data with times"):
        model.monitor(strokes(10, 1))


def test_a_model_of_format_1_is_monitored_by_its_score():
    folder = FOLDER / "format-1" / "maf-default"
    model, cycles = fad.load(folder), np.load(folder / "expected.npz")["values"]
    history = np.resize(cycles, (600, *cycles.shape[1:])).copy()
    history[100:, 5] += 10
    table = model.monitor(history)
    assert share(table, "fault", slice(100, 350)) == 1 and share(table, "drift", slice(360, None)) == 1
    assert model.set_aside.empty
    assert model.update(history[100:]).predict(history[100:]).mean() <= 0.02


@pytest.mark.parametrize("lasts", [False, True])
def test_a_faint_score_that_no_sign_explains_is_a_fault_only_while_rows_may_be_adding_to_it(lasts):
    model, rows = series_model(), logged(pump(600, 1))
    seen, typical = model._seen(rows)[1], np.median(model.calibration.scores)
    climb = np.linspace(1.1, 2.5, 64) if lasts else np.full(64, 1.5)
    heights = np.concatenate([np.zeros(300), climb, np.full(236, 2.5 * lasts)])
    scores = typical + heights * (model.threshold - typical)
    is_fault = model._history().add(rows, seen._replace(scores=scores)).status == "fault"
    assert is_fault[304:311].all()
    assert is_fault[380:540].all() if lasts else is_fault[320:].sum() <= 2  # a sign may stray for a row
    assert is_fault[311:380].mean() > 0.5 or not lasts
