"""`step` compiles small params in, and must still follow the model that it is called on."""

import copy
import pickle
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import forecastad_jax as fad
from forecastad_jax.detectors import config, stepper
from forecastad_jax.detectors.base import HeldOut
from forecastad_jax.detectors.precise import plain_row

ROWS = np.random.default_rng(0).normal(size=(200, 3))


@dataclass(frozen=True)
class Distance(fad.Scorer):
    power: int

    def step(self, params, state, item, time=None):
        return state, (abs(item - params["mean"]) ** self.power).sum()


class FromTheMean(fad.Detector):
    name = "from_the_mean"
    settings: ClassVar = {"power": config.count(1)}

    def _fit(self, recordings, trainer):
        self._keep({"mean": recordings[0].values.mean(0).astype(np.float32)})
        return HeldOut(self._score(recordings[0]), "the rows")

    def _scorer(self):
        return Distance(self.config.power)


def assert_steps_as_it_scores(model):
    assert model.step(model.init_stream(), ROWS[0])[1].score == pytest.approx(model.decision_function(ROWS)[0], 1e-5)


@pytest.mark.parametrize("limit", [0, stepper._MOST_BUILT_IN], ids=["passed", "built in"])
def test_a_step_follows_a_refit_a_changed_setting_and_a_copy(monkeypatch, limit):
    monkeypatch.setattr(stepper, "_MOST_BUILT_IN", limit)
    model = FromTheMean(set_aside=False)
    assert_steps_as_it_scores(model.fit(ROWS))
    assert_steps_as_it_scores(model.fit(ROWS + 5))
    model.config.power = 2
    assert_steps_as_it_scores(model)
    assert_steps_as_it_scores(copy.deepcopy(model))
    assert_steps_as_it_scores(pickle.loads(pickle.dumps(model)))


def test_equal_models_share_their_program():
    first, second, other = (stepper.Stepper.of(Distance(1), {"mean": np.float32([x])}).program for x in (1, 1, 2))
    assert first == second != other and hash(first) == hash(second)


@given(arrays(st.sampled_from([np.float16, np.float32, np.float64]), 3))
def test_a_plain_row_is_the_precise_one_and_any_other_takes_the_checks(row):
    expected = fad.precise(row)
    if (plain := plain_row(row, 3)) is None:
        assert not (abs(expected.high) < np.finfo(np.float32).max).all()
    else:
        np.testing.assert_array_equal(plain, expected)
    assert plain_row(row, 2) is None and plain_row(np.ma.masked_array(row, True), 3) is None
