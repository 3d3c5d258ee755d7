import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import forecastad_jax as fad
from forecastad_jax.detectors.laser.movements import find_period
from forecastad_jax.detectors.laser.tracker import Tracker


def slow_centroid(heat, radius, min_heat):
    row, column = np.unravel_index(heat.argmax(), heat.shape)
    side = 2 * radius + 1
    top, left = np.clip(row - radius, 0, heat.shape[0] - side), np.clip(column - radius, 0, heat.shape[1] - side)
    y, x = np.mgrid[top : top + side, left : left + side]
    weights = np.maximum(heat[y, x] - heat.max() / 5, 0)
    spot = [np.average(x, weights=weights), np.average(y, weights=weights), heat.max()]
    return [*spot, np.sqrt(weights.sum() / weights.max())] if heat.max() > min_heat else [np.nan] * 4


def noise_video(seed, dtype):
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if np.dtype(dtype).kind in "iu" else (-60000, 60000)
    return np.random.default_rng(seed).uniform(low, high, (12, 9, 11)).astype(dtype)


TYPES = st.sampled_from([np.uint8, np.int8, np.uint16, np.int16, np.int32, np.float16, np.float32])


@given(st.integers(0, 999), TYPES)
def test_matches_a_plain_centroid_over_the_whole_range_of_any_pixel_type(seed, dtype):
    video = noise_video(seed, dtype)
    expected = [slow_centroid(heat, 2, 1.0) for heat in np.diff(video.astype(float), axis=0).clip(0)]
    actual = Tracker(True, (0, 9, 0, 11), 2, 1.0, False).track(video)
    np.testing.assert_allclose(actual, [[np.nan] * 4, *expected], rtol=1e-6, atol=1e-4)


@given(st.integers(0, 999), TYPES, st.booleans())
def test_one_frame_at_a_time_agrees(seed, dtype, despeckle):
    video, tracker = noise_video(seed, dtype), Tracker(True, (1, 9, 2, 10), 2, 1.0, despeckle)
    frames = tracker.crop(video)
    single = [tracker.find_one(heat) for heat in tracker.heat(frames[:-1], frames[1:])]
    np.testing.assert_allclose(single, tracker.track(video)[1:], rtol=1e-6, atol=1e-4)


def test_jax_agrees():
    video, tracker = noise_video(0, np.uint16), Tracker(True, (1, 9, 2, 10), 2, 1.0, True)
    np.testing.assert_allclose(jax.jit(tracker.find)(video), tracker.track(video)[1:], atol=1e-4)


def test_follows_the_beam_and_finds_nothing_while_it_is_off(film, track):
    path = film(6).path
    np.testing.assert_array_equal(np.isnan(track), np.isnan(path))
    assert np.nanstd(track - path, axis=0).max() < 0.25


def test_difference_video_is_recognised_and_gives_the_same_track(unseen, track):
    differences = np.diff(unseen.astype(np.int16), axis=0)
    for video in (differences, differences.clip(0).astype(np.uint16)):
        np.testing.assert_allclose(fad.create("kde").track(video)[0], track[1:], atol=0.1)


def test_a_region_of_interest_shuts_out_a_hotter_reflection(unseen, track):
    video = unseen.copy()
    video[::2, :3, :3] = 1000
    np.testing.assert_allclose(fad.create("kde", roi=(4, 28, 5, 27)).track(video)[0], track, atol=0.1)


def test_dead_stuck_and_blinking_pixels_barely_move_the_track(default, unseen, track):
    video = unseen.copy()
    video[:, 12, 12], video[:, 19, 18] = 0, 1023
    video[::2, 3, 28] = video[::3, 16, 15] = 1023
    found = default.track(video)[0]
    np.testing.assert_array_equal(np.isnan(found), np.isnan(track))
    assert np.nanquantile(abs(found - track), 0.99) < 0.4


@pytest.mark.parametrize("period", [4, 10, 37])
def test_the_period_is_the_shortest_return(period):
    angles = 2 * np.pi * np.arange(900) / period + 0.3
    noise = np.random.default_rng(0).normal(0, 0.01, (900, 2))
    assert find_period(np.stack([np.cos(angles), np.sin(angles)], axis=1) + noise) == period


def test_the_real_excerpt_repeats_every_ten_frames(real_data):
    (track,) = fad.create("kde").track(real_data / "upm_laser_excerpt" / "diff_frames_from_gif.npz")
    assert np.isfinite(track).all()
    assert find_period(track) == 10


def test_the_period_is_one_turn_even_where_many_fit_better():
    angles = 2 * np.pi * np.arange(3000) / 9.88
    assert find_period(np.stack([np.sin(angles), np.sin(2 * angles)], axis=1)) == 10
