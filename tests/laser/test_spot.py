"""What only a video shows: the spot's heat and size, and the camera's own faults. And a recording's early end."""

import copy

import numpy as np
import pytest

import forecastad_jax as fad
from forecastad_jax.detectors.laser.scores import SPANS
from forecastad_jax.detectors.laser.spot import SPOT_SCORE, count_windows, readings
from forecastad_jax.detectors.scorer import WORST_SCORE


def stream(model, video):
    state = model.init_stream()
    for frame in video:
        state, result = model.step(state, frame)
    return state, result


def assert_routes_agree(model, video):
    (scorer, params), (scores, expected) = model.pure(), model._observe(fad.Recording(video))
    state, _ = stream(model, video)
    np.testing.assert_allclose([model.conclude(state).score, scorer.score(params, video)[0]], scores[0], rtol=1e-3)
    seen = model._workpiece_seen(state, is_complete=True)
    np.testing.assert_allclose(seen.scores, expected.scores, rtol=1e-3)
    np.testing.assert_allclose(seen.profiles, expected.profiles, atol=1e-5)
    assert (seen.notices, seen.causes) == (expected.notices, expected.causes)


def frozen(video, first, stop):
    video = video.copy()
    video[first:stop] = video[first - 1]
    return video


def test_the_score_is_its_equation():
    rng, length = np.random.default_rng(0), 300
    measures, moved = rng.lognormal(0, 0.6, (length, 2)), rng.random(length) < 0.9
    expected, limits = rng.normal(0, 0.1, (2, count_windows(200))), rng.uniform(0.1, 0.2, (2, len(SPANS)))
    averages, peak = np.zeros_like(limits), 0
    for frame in range(length):
        departure = moved[frame] * (np.log(measures[frame]) - expected[:, min(frame // 20, 9)]).clip(-1, 1)
        averages += (departure[:, None] - averages) / SPANS[None]
        peak = max(peak, (abs(averages) / limits).max())
    seen = readings(measures, moved, np.arange(length), 200)
    assert SPOT_SCORE.whole({"expected": expected, "limits": limits}, seen) == pytest.approx(peak, rel=1e-5)


@pytest.mark.parametrize(
    ("fault", "cause", "words"),
    [("power", "heat", "heat is below"), ("dip", "heat", "heat is below"), ("defocus", "size", "size is above")],
)
def test_a_fault_of_the_beam_is_an_alarm_that_names_what_was_off(default, film, fault, cause, words):
    video = film(6, fault, 1.5)
    table, facts = default.monitor([film(6).frames, video.frames]), default.explain(video.frames).facts
    assert table["status"].tolist() == ["normal", "fault"]
    assert words in table["reason"][1]
    assert facts["cause"] == cause
    np.testing.assert_allclose(
        [facts["first_frame"], facts["last_frame"]], np.flatnonzero(video.faulty)[[0, -1]], atol=15
    )
    assert fault == "defocus" or facts["heat_change"] == pytest.approx({"power": -0.3, "dip": -0.6}[fault], abs=0.06)
    assert_routes_agree(default, video.frames)


def test_the_papers_preset_sees_the_path_alone(paper, unseen):
    assert paper.decision_function(0.7 * unseen) == pytest.approx(paper.decision_function(unseen), rel=1e-3)


def test_an_update_accepts_another_power_and_keeps_both(default, film, unseen):
    cooler = [film(seed, "power", 1.5).frames for seed in range(7, 11)]
    model = copy.copy(default).update(cooler[:3])
    assert model.predict([cooler[3], unseen, film(11, "power", 3).frames]).tolist() == [0, 0, 1]
    assert model.decision_function(cooler[3]) == pytest.approx(stream(model, cooler[3])[1].verdict, rel=1e-3)


def test_an_early_end_is_an_alarm_only_once_the_recording_is_complete(default, unseen, track):
    state, result = stream(default, unseen[:700])
    assert not result.is_anomaly
    assert default.conclude(state).is_anomaly
    assert default._workpiece_seen(state).scores < default.threshold
    assert default.decision_function([unseen[:700], track[:700]]).tolist() == [WORST_SCORE] * 2
    assert default.predict(unseen[:1450]) == 0
    assert default.explain(unseen[:700]).summary == "The recording ends early, at frame 699."
    assert default.monitor(unseen[:700])["reason"][0] == "The recording ends early."


@pytest.mark.parametrize(
    ("first", "stop", "alarm", "status"),
    [(600, 603, 0, "normal"), (600, 640, 0, "sensor"), (600, 800, 1, "sensor"), (1, 1500, 1, "sensor")],
)
def test_a_shutters_pause_is_no_alarm_and_a_frozen_camera_no_fault(default, unseen, first, stop, alarm, status):
    video = frozen(unseen, first, stop)
    row = default.monitor(video).iloc[0]
    assert (row["is_anomaly"], row["status"]) == (alarm, status)
    assert status == "normal" or f"frames {first} to {stop - 1} repeat frame {first - 1}" in row["reason"]
    assert_routes_agree(default, video)


def test_a_fault_shows_despite_a_frozen_camera(default, film):
    videos = [frozen(film(6, *fault).frames, 200, 300) for fault in [("power", 2), ("dropout", 3)]]
    assert default.monitor(videos)["status"].tolist() == ["fault"] * 2
    assert_routes_agree(default, videos[1])


def test_dead_and_hot_pixels_get_one_notice_and_detection_goes_on(videos, film):
    default = fad.create("kde", frame_rate=1000).fit(videos)  # with its margin: without, one in seven would alarm
    videos = [film(6).frames, film(7).frames, film(8, "noise", 3).frames, film(9).frames]
    for video in videos:
        video[:, 12, 12], video[:, 3, 28] = 0, 1023
    table = default.monitor(videos)
    assert table["status"].tolist() == ["sensor", "sensor", "fault", "sensor"]
    assert table["event"].nunique() == 2
    assert table["reason"][0] == "Pixels are dead or stuck: row 3, column 28; row 12, column 12."
    assert_routes_agree(default, videos[0])
