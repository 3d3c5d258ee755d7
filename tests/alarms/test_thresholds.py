import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from forecastad_jax import InputError
from forecastad_jax.evaluation.calibration import Calibration, calibrate
from forecastad_jax.evaluation.thresholds import Risks, best, risk_controlled

tied_scores = st.lists(st.integers(0, 8), min_size=1, max_size=20).map(lambda values: np.array(values, float))


@given(tied_scores, st.floats(0.001, 0.999))
def test_an_alarm_is_a_p_value_within_the_rate(held_out, rate):
    calibration, scores = Calibration(held_out, ""), np.arange(-1, 10, 0.5)
    p_values = np.array([(1 + np.sum(held_out >= score)) / (1 + len(held_out)) for score in scores])
    np.testing.assert_allclose(calibration.p_values(scores), p_values)
    np.testing.assert_array_equal(
        scores > calibration.threshold(rate), p_values <= calibration.expected_rate(rate) + 1e-12
    )


@given(tied_scores, tied_scores, st.sampled_from(["f1", "gmean"]))
def test_no_threshold_beats_the_best(normal, faulty, name):
    def merit(threshold):
        caught, false = np.sum(faulty > threshold), np.sum(normal > threshold)
        if name == "f1":
            return 2 * caught / (caught + false + len(faulty))
        return np.sqrt(caught / len(faulty) * (1 - false / len(normal)))

    assert merit(best(name, normal, faulty).alarm_above) == pytest.approx(max(map(merit, np.arange(-0.5, 9))))


def test_the_two_thresholds_are_where_testing_in_sequence_stops():
    random = np.random.default_rng(0)
    normal, faulty = random.normal(size=400), random.normal(1.5, size=80)
    rule = risk_controlled(normal, faulty, Risks(0.05, 0.2, 0.9))

    def is_safe(errors, rate):
        return stats.binomtest(int(errors.sum()), len(errors), rate, alternative="less").pvalue <= 0.05

    assert rule.alarm_above == min(t for t in normal if is_safe(normal > t, 0.05))
    assert rule.review_above == pytest.approx(max(t for t in faulty if is_safe(faulty < t, 0.2)))


@pytest.mark.parametrize(("normal", "faulty"), [(stats.norm(), stats.norm(2)), (stats.poisson(3), stats.poisson(8))])
def test_the_promised_risks_hold_over_repeated_trials(normal, faulty):
    random, risks = np.random.default_rng(1), Risks(0.05, 0.1, 0.8)
    draws = zip(
        *(shape.rvs((1000, n), random_state=random) * 1.0 for shape, n in ((normal, 200), (faulty, 60))), strict=True
    )
    rules = [risk_controlled(*pair, risks) for pair in draws]
    upper, lower = np.transpose([(rule.alarm_above, rule.review_above) for rule in rules])
    assert np.mean((normal.sf(upper) <= 0.05) & (faulty.cdf(lower) <= 0.1)) >= 0.8


def test_the_number_of_examples_that_an_error_asks_for_is_enough():
    normal = np.arange(299.0)
    with pytest.raises(InputError, match="at least 29 faulty examples, and there are 28"):
        risk_controlled(normal, normal[:28], Risks())
    with pytest.raises(InputError, match="at least 299 normal"):
        risk_controlled(normal[1:], normal[:29], Risks())
    assert risk_controlled(normal, normal[:29], Risks()).alarm_above == 298


def test_separated_classes_leave_nothing_to_review():
    scores = np.random.default_rng(0).random(400) + np.repeat([0, 5], [350, 50])
    calibration = calibrate(scores, scores > 2, "risk", Risks())
    assert not calibration.needs_review(np.linspace(-1, 7, 1000)).any()
    assert calibration.threshold(0.5) < 1


def test_a_rule_survives_json():
    labels = np.arange(1000) % 5 == 0
    calibration = calibrate(np.random.default_rng(0).normal(labels), labels, "risk", Risks())
    assert Calibration.from_json(json.loads(json.dumps(calibration.to_json()))).rule == calibration.rule


def test_neighbours_that_resemble_each_other_get_a_warning(caplog):
    noise = np.random.default_rng(0).normal(size=500)
    calibrate(noise, None, "rate", Risks())
    assert not caplog.text
    calibrate(np.cumsum(noise), None, "rate", Risks())
    assert "--every" in caplog.text


def test_one_p_value_equals_that_of_an_array():
    calibration = Calibration(np.array([3.0, 1.0, 2.0, 2.0]), "four scores")
    scores = [-1.0, 1.0, 1.5, 2.0, 3.0, 1e30]
    assert list(map(calibration.p_value, scores)) == calibration.p_values(np.array(scores)).tolist()
