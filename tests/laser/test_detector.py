import logging
import pickle

import numpy as np
import pytest

import forecastad_jax as fad
from forecastad_jax.detectors.scorer import WORST_SCORE
from forecastad_jax.simulate.laser import FAULTS


@pytest.mark.parametrize("fault", FAULTS)
def test_each_simulated_fault_is_an_alarm_and_its_normal_twin_is_not(default, film, fault):
    assert default.predict([film(6).frames, film(6, fault, 3).frames]).tolist() == [0, 1]


def test_a_short_fault_is_placed_in_time_and_space(default, track):
    faulty = track.copy()
    moved = 900 + 10 * np.arange(12) + track[900:910, 0].argmax()
    faulty[moved, 0] += 2.5
    facts = default.explain(faulty).facts
    assert default.decision_function(faulty) > 1.5 * default.decision_function(track)
    assert moved[0] - 15 <= facts["first_frame"] <= facts["last_frame"] <= moved[-1] + 15
    assert np.linalg.norm(faulty[moved] - [[facts["x"], facts["y"]]], axis=1).min() < 1


def test_leaving_out_the_detour_is_an_alarm(default, track):
    straight = track.copy()
    straight[130:450] = track[730:1050]
    assert default.predict(straight) == 1


def test_a_phase_that_no_training_video_has_is_normal():
    def eight(phase, seed):
        turns = 2 * np.pi * (np.arange(1200) + phase) / 10
        return np.stack([4 * np.sin(turns), 5 * np.sin(2 * turns)], 1) + np.random.default_rng(seed).normal(
            0, 0.1, (1200, 2)
        )

    training = [eight(phase, seed) for seed, phase in enumerate([0, 0.1, 0.2, 0.3, 0.4, 0.5])]
    rephased, plain = (
        fad.create("kde", windows=1, rows=16, columns=16, rephase=on).fit(training) for on in (True, False)
    )
    assert rephased.decision_function(eight(0.75, 9)) < 1 < plain.decision_function(eight(0.75, 9))


@pytest.mark.parametrize("model", ["default", "paper"])
def test_a_spot_that_vanishes_or_never_appears_is_an_alarm(request, model, unseen):
    model, dies = request.getfixturevalue(model), unseen.copy()
    dies[800:] = unseen[np.arange(700) % 40]  # from before the beam came on
    assert model.decision_function([dies, np.full_like(unseen, 100)]).tolist() == [WORST_SCORE] * 2
    assert model.explain(dies).facts == {"cause": "no spot", "first_frame": 800, "last_frame": 1499}


def test_a_late_start_and_a_dark_ending_change_nothing(default, track):
    padded = np.pad(track, ((300, 200), (0, 0)), constant_values=np.nan)
    assert default.decision_function(padded) == pytest.approx(default.decision_function(track))


def test_dropped_frames_and_frames_without_a_spot_are_no_alarm(default, unseen, track):
    kept = np.delete(np.arange(len(unseen)), [300, 700, 701, 702, 1100])
    flickering = np.where(np.arange(len(track))[:, None] % 97 == 0, np.nan, track)
    timed, untimed = fad.Recording(unseen[kept], kept / 1000), np.delete(unseen, 700, axis=0)
    assert not default.predict([timed, untimed, flickering]).any()


def test_without_a_least_length_a_recording_that_stops_early_is_judged_with_a_warning(paper, unseen, caplog):
    with caplog.at_level(logging.WARNING):
        assert paper.decision_function(unseen[:700]) < WORST_SCORE
    assert "only those are judged" in caplog.text


def test_six_recordings_support_one_false_alarm_in_seven(default):
    assert default.calibration.lowest_rate == 1 / 7


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), ((1e4, 3), 5e9)])
def test_the_unit_and_origin_of_tracks_change_nothing(pen, strokes, scale, offset):
    moved = [stroke * np.array([scale]) + offset for stroke in strokes]
    scores = fad.create("kde").fit(moved[:6]).decision_function(moved[6:])
    np.testing.assert_allclose(scores, pen.decision_function(strokes[6:]), rtol=0.01)


def test_strokes_that_shake_or_stray_score_above_normal_ones(pen, strokes):
    shaky = strokes[7] + np.random.default_rng(0).normal(0, 0.002, (600, 2))
    wild = np.where(np.arange(600)[:, None] > 300, 1e300, strokes[7])
    faulty = pen.decision_function([shaky, strokes[7] * 1.4, strokes[7][::-1], wild])
    assert faulty.min() > max(pen.threshold, *pen.decision_function(strokes[6:]))


def test_real_repetitions_score_below_jittered_ones(real_data):
    letter = np.load(real_data / "robot_helloworld" / "h.npy")
    model = fad.create("kde").fit(letter[:6])
    jittered = letter[6:] + np.random.default_rng(0).normal(0, 0.02, letter[6:].shape)
    assert model.decision_function(letter[6:]).max() < model.decision_function(jittered).min()


def test_reads_the_authors_layout_with_videos_of_unequal_length(tmp_path, videos):
    (folder := tmp_path / "Type1").mkdir()
    (folder / "metadata.pkl").write_bytes(pickle.dumps({"roi": (6, 26, 8, 24)}))
    for number, video in enumerate(videos[:3]):
        differences = np.diff(video[: 1500 - 20 * number, 6:26, 8:24].astype(np.int16), axis=0).clip(0)
        np.savez(folder / f"{number:04}.npz", image=differences)
    model = fad.create("kde", "paper", windows=20).fit(folder)
    assert model.facts["input"] == "difference"
    assert model.decision_function(tmp_path).shape == (3,)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((50, 16, 16)), "frame has shape"),
        (np.zeros((50, 3)), "neither a video"),
        (np.full((50, 32, 32), np.nan), "missing"),
        (np.full((50, 2), np.inf), "infinite"),
        (fad.Recording(np.zeros((50, 2)), np.arange(50.0)), "frames a second"),
    ],
)
def test_what_the_model_cannot_judge_is_refused(default, data, message):
    with pytest.raises(fad.InputError, match=message):
        default.decision_function(data)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        ([np.arange(200.0).reshape(-1, 2)], {}, "one workpiece"),
        ([np.ones((100, 2))] * 3, {}, "never moves"),
        ([np.ones((5, 2))] * 3, {}, "too few"),
        ([np.full((100, 8, 8), 7)] * 3, {}, "no spot stands out"),
        ([np.zeros((100, 8, 8))] * 3, {"roi": (0, 9, 0, 8)}, "region of interest"),
    ],
)
def test_what_cannot_be_learned_from_is_refused(data, settings, message):
    with pytest.raises(fad.InputError, match=message):
        fad.create("kde", **settings).fit(data)


def test_very_short_tracks_can_be_learned(strokes):
    short = [stroke[::30] for stroke in strokes]
    for preset in ("default", "paper"):
        normal, far = fad.create("kde", preset).fit(short[:3]).decision_function([short[6], short[6] + 5])
        assert normal < far < WORST_SCORE


def test_the_drift_chart_warns_of_slow_wear_but_not_of_one_bad_workpiece(default, film):
    rng, normal = np.random.default_rng(0), [default.track(film(seed).frames)[0] for seed in range(10, 22)]
    worn = [each + rng.normal(0, 0.03 * max(n - 3, 0), each.shape) for n, each in enumerate(normal)]
    assert default.drift_chart([*normal[:6], np.full((1500, 2), np.nan), *normal[6:]]).first_warning is None
    chart = default.drift_chart(worn)
    assert chart.first_warning > 3
    assert chart.warnings[-1]
    assert chart.evidence().facts["first_warning"] == chart.first_warning
