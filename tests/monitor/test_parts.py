"""The monitor's fast parts against slow, obvious ones, and what must not depend on how a history is cut."""

import itertools
from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecastad_jax.detectors.monitoring import reference, repeats, summaries
from forecastad_jax.detectors.monitoring.layout import Observation
from forecastad_jax.detectors.monitoring.recent_signs import Limits
from forecastad_jax.detectors.monitoring.signs import PatternSigns, SeriesSigns
from forecastad_jax.detectors.monitoring.tracker import Item, Tracker
from forecastad_jax.detectors.pooling import MOST_VALUES, block_shape, pooled
from tests.monitor.plants import logged, pump, series_model


@pytest.mark.parametrize("window", [1, 16])
def test_the_two_forms_of_the_summaries_agree(window):
    signs = np.random.default_rng(0).standard_t(2, (300, 4)).astype(np.float32)
    scanned = summaries.summaries(summaries.Summary.blank(4), jax.numpy.asarray(signs), window)[1]
    np.testing.assert_allclose(summaries.summarise_stretch(signs, window), scanned, rtol=1e-3, atol=1e-4)


def test_a_running_mean_is_a_weighted_mean_of_the_past():
    values = np.random.default_rng(0).normal(size=(50, 2))
    plain = [np.average(values[: end + 1], 0, 0.9 ** np.arange(end, -1, -1)) for end in range(50)]
    np.testing.assert_allclose(reference.running_mean(values, 10), plain, atol=1e-5)


@given(st.lists(st.integers(0, 1), min_size=1, max_size=30))
def test_repeats_are_counted_as_a_loop_would(values):
    plain = [count for _, run in itertools.groupby(values) for count, _ in enumerate(run)]
    counted = repeats.count_repeats(np.array(values)[:, None], np.full(1, np.nan), np.zeros(1, int))
    assert counted[:, 0].tolist() == plain


@given(st.integers(1, 90), st.integers(1, 90))
def test_a_profile_holds_the_means_of_blocks(rows, columns):
    frame, (down, across) = np.random.default_rng(0).random((rows, columns)), block_shape((rows, columns))
    filled = np.pad(frame, ((0, -rows % down), (0, -columns % across)), mode="edge")
    plain = filled.reshape(len(filled) // down, down, -1, across).mean((1, 3)).ravel()
    assert len(plain) <= MOST_VALUES
    np.testing.assert_allclose(pooled(frame[None])[0], plain, rtol=1e-5)


def test_an_offset_moves_the_level_of_a_series_and_not_its_innovation():
    signs, rows = SeriesSigns(), pump(500, 0)
    params = signs.fit([rows - rows.mean(0)])
    change = signs.of_stretch(params, rows + np.array([3, 0, 0])) - signs.of_stretch(params, rows)
    np.testing.assert_allclose(change[:, :6], np.tile([3, 0, 0, 0, 0, 0], (500, 1)), atol=1e-4)


def test_the_signs_of_a_pattern_lose_nothing_of_it():
    signs, rows = PatternSigns(), np.random.default_rng(0).normal(size=(200, 30)).astype(np.float32)
    params = signs.fit([rows])
    rebuilt = signs.profiles(params, signs.of_stretch(params, rows))[7]
    np.testing.assert_allclose(rebuilt + params["mean"], rows[7], atol=1e-4)


@cache
def eventful():
    """A model, rows with a spike, a lasting step and a stuck channel, and what the model sees in them."""
    model, values = series_model(), pump(900, 1)
    values[100:103, 1] += 12
    values[200:, 2] += 3
    values[700:800, 0] = values[699, 0]
    return model, logged(values), model._seen(logged(values))[1]


@given(st.sets(st.integers(1, 899), max_size=4))
def test_a_history_may_be_cut_anywhere_and_go_on_from_a_snapshot_that_does_not_grow(cuts):
    model, rows, seen = eventful()
    whole, parts, snapshot = model._history().add(rows, seen), [], model._history().snapshot()
    assert set(whole.status) == {"normal", "fault", "drift", "sensor"}
    shapes = set()
    for first, end in itertools.pairwise([0, *sorted(cuts), len(rows)]):
        history, part = model._history(), Observation._make(None if c is None else c[first:end] for c in seen)
        history.restore(snapshot)
        parts.append(history.add(rows[first:end], part, first))
        snapshot = history.snapshot()
        shapes.add(tuple(array.shape for array in snapshot))
    for column, pieces in zip(whole, zip(*parts, strict=True), strict=True):
        np.testing.assert_array_equal(np.concatenate(pieces), column)
    assert len(shapes) == 1


@pytest.mark.parametrize(("sign", "last_fault"), [(np.arange(40) / 2, 13), (4 * (np.arange(40) >= 3), 39)])
def test_a_steep_score_that_rose_before_its_signs_is_drift_once_they_go_on_rising(sign, last_fault):
    tracker, one = Tracker(4, 256, 1, 1, False, is_steep=True), np.ones(1, np.float32)
    limits, no = Limits(np.ones((4, 1), np.float32), one, -one, one, 0 * one, one), np.zeros(40, bool)
    items = Item(np.float32(3) * (np.arange(40) >= 3), np.float32(sign)[:, None], ~no, no, no[:, None])
    verdicts = jax.lax.scan(lambda state, item: tracker.step(limits, state, item), tracker.init(limits), items)[1]
    faults = np.flatnonzero(verdicts.is_fault)
    assert faults[0] == 3 and faults[-1] == pytest.approx(last_fault, abs=1)
    assert (verdicts.is_fault | verdicts.is_unlike)[3:].all()
