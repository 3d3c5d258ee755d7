"""The pieces that all scorers share, against slow and obvious versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import forecastad_jax as fad
from forecastad_jax.detectors import neighbors
from forecastad_jax.detectors.scorer import exact_times

difference = jax.jit(lambda later, earlier: fad.precise(later).minus(fad.precise(earlier)))


@given(st.floats(-4e9, 4e9), st.floats(0, 1000))
def test_a_gap_between_times_survives_jit(start, gap):
    assert difference(fad.precise(start + gap), fad.precise(start)) == pytest.approx(gap, abs=1e-4)


@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
def test_whole_seconds_are_exact_without_help(dtype):
    assert difference(dtype(1_700_000_001), dtype(1_699_999_998)) == 3


def test_only_rounded_times_are_warned_of(caplog):
    exact_times(np.array([1.7e9]))
    assert not caplog.text
    exact_times(jnp.array([1.7e9]))
    assert "precise(times)" in caplog.text


@pytest.mark.parametrize("metric", neighbors.NORM_ORDERS)
@pytest.mark.parametrize("count", [1, 3])
def test_neighbours_are_those_of_scipy(metric, count):
    random = np.random.default_rng(0)
    queries, bank, excluded = random.normal(size=(9, 5)), random.normal(size=(40, 5)), random.random((9, 40)) < 0.5
    exact = cdist(queries, bank, {"manhattan": "cityblock"}.get(metric, metric))
    found = neighbors.nearest(jnp.array(queries), jnp.array(bank), count, metric, jnp.array(excluded))
    np.testing.assert_array_equal(found, np.argsort(np.where(excluded, np.inf, exact))[:, :count])
    np.testing.assert_allclose(neighbors.distances(jnp.array(queries[0]), jnp.array(bank), metric), exact[0], rtol=1e-5)


@pytest.mark.parametrize("size", [1, 31, 32, 33, 100])
def test_the_first_of_equally_near_neighbours_is_taken_in_a_bank_of_any_size(size):
    random = np.random.default_rng(size)
    queries, bank = random.integers(3, size=(20, 2)), random.integers(3, size=(size, 2))
    excluded = random.random((20, size)) < np.linspace(0, 1, 20)[:, None]  # the last query has no neighbour at all
    found = neighbors.nearest(jnp.float32(queries), jnp.float32(bank), excluded=jnp.array(excluded))
    np.testing.assert_array_equal(found[:, 0], np.where(excluded, np.inf, cdist(queries, bank)).argmin(1))
