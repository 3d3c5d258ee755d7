import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import forecastad_jax as fad
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens, area_weights, shrunk_shape
from forecastad_jax.detectors.forecastad.timeline import Timeline

MIDNIGHT = 1_735_689_600.0


def at(times):
    return fad.Recording(np.zeros((len(times), 2, 2)), np.asarray(times, float))


def nights(count, frames=480):
    return at(MIDNIGHT + (86400 * np.arange(count)[:, None] + 22 * 3600 + 60.25 * np.arange(frames)[None]).ravel())


def test_a_night_shift_over_midnight_is_one_cycle():
    ticks = Timeline.fit([nights(3)], None).ticks(nights(3))[1]
    assert np.flatnonzero(ticks.opens).tolist() == [0, 480, 960]
    np.testing.assert_allclose([ticks.tau[480:482], ticks.delta[480:482]], [[1e-5, 60.25]] * 2)
    assert ticks.delta[479] == 479 * 60.25


def test_frames_without_timestamps_are_evenly_spaced():
    ticks = Timeline.fit([nights(1)], None).ticks(fad.Recording(np.zeros((4, 2, 2))))[1]
    assert ticks.tau[1:].tolist() == [60.25] * 3 and ticks.opens.tolist() == [True, False, False, False]


def test_times_that_run_backwards_are_refused():
    with pytest.raises(fad.InputError, match="frame 2 is 5 s earlier"):
        Timeline(True, 1.0, 100.0).ticks(at([0, 10, 5]))


@given(st.lists(st.sampled_from([0, 0.001, 59.7, 900.5, 20_000, 50_000]), min_size=8, max_size=8))
def test_the_exported_clock_equals_the_float64_one(gaps):
    timeline, times = Timeline.fit([nights(3)], None), MIDNIGHT + np.cumsum(gaps)
    traced = jax.jit(Timeline.traced_ticks, static_argnums=0)(timeline, np.uint32(times), np.float32(times % 1))
    for actual, expected in zip(traced, timeline.ticks(at(times))[1], strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("cycles", [1, 2, 3, 5, 12])
def test_every_role_gets_frames_and_no_context_crosses_into_another(cycles):
    recording = nights(cycles, 40)
    footage = Footage([recording.values], Timeline.fit([recording], None).ticks(recording)[1], Lens(0, 1, (2, 2)))
    assert all(len(footage.where(role)) >= 0.1 * len(footage) for role in Role)
    contexts = footage.contexts(np.arange(len(footage)), np.arange(-30, 0)[None])
    assert (footage.roles[contexts] == footage.roles[:, None]).all()
    assert (footage.cycles[contexts] == footage.cycles[:, None]).all()
    assert ("whole cycle" in footage.basis) == (cycles >= 3)


@given(st.integers(1, 12), st.integers(1, 12))
def test_area_resizing_is_the_mean_over_a_common_grid(before, after):
    values = np.random.default_rng(0).random(before)
    expected = np.repeat(values, after).reshape(after, before).mean(1)
    np.testing.assert_allclose(area_weights(before, after) @ values, expected, rtol=1e-5)


def test_large_frames_shrink_in_proportion_and_small_ones_stay():
    assert (shrunk_shape((480, 640), 160), shrunk_shape((3, 500), 160)) == ((138, 184), (3, 500))
