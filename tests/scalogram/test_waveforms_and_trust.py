"""The `waveform` aspect, and what each kind of channel counts for. Their fits are NumPy, and need no network."""

import jax
import numpy as np
import pytest

from forecastad_jax.detectors.monitoring import fences
from forecastad_jax.detectors.scalogram.habits import Habits
from forecastad_jax.detectors.scalogram.trust import fit_trust, trust_in
from forecastad_jax.detectors.scalogram.waveforms import fit_waveforms, pieces_of, waveform_scores


def windows_of(values):
    return np.float32(np.lib.stride_tricks.sliding_window_view(values, 64, axis=0))


def noise_and_sawtooth(steps, seed):
    noise = np.random.default_rng(seed).normal(size=(steps, 2))
    return np.stack([noise[:, 0], np.arange(steps) % 20 / 6 + 0.05 * noise[:, 1]], 1)


@pytest.fixture(scope="module")
def waveforms():
    windows = windows_of(noise_and_sawtooth(1500, 0))
    params = fit_waveforms(windows, np.arange(len(windows)), np.ones(2, bool), np.random.default_rng(0))
    return jax.tree.map(np.float32, params)


def test_a_reversed_beat_stands_out_and_another_level_or_size_does_not(waveforms):
    normal = noise_and_sawtooth(64, 1)
    wrong = normal.copy()
    wrong[20:40] = normal[20:40][::-1]
    scores = jax.jit(waveform_scores)(
        waveforms, np.concatenate([windows_of(x) for x in (normal, 2 * normal + 9, wrong)])
    )
    assert not scores[:, 0].any()  # noise has no waveform
    assert scores[:2, 1].max() < 3 and scores[2, 1] > 10


def test_the_distance_is_that_to_each_pieces_nearest(waveforms):
    window = np.random.default_rng(0).normal(size=(1, 2, 64)).astype(np.float32)
    pieces = [x / np.hypot(np.linalg.norm(x), waveforms["quiet"].item()) for x in pieces_of(window[0, 1])]
    nearest = [np.linalg.norm(waveforms["remembered"][0].T - piece, axis=1).min() for piece in pieces]
    expected = (np.sqrt(np.mean(np.square(nearest))) - waveforms["usual"]["mean"]) / waveforms["usual"]["deviation"]
    assert jax.jit(waveform_scores)(waveforms, window)[0, 1] == pytest.approx(expected.item(), rel=1e-4)


def test_switches_count_as_one_channel_until_one_leaves_its_states():
    random = np.random.default_rng(0)
    rows = np.column_stack([random.normal(size=500), random.random((500, 4)) < 0.02, np.zeros(500)])
    units = {"mean": np.zeros((1, 6, 1)), "deviation": np.ones((1, 6, 1))}
    normal = fit_trust(Habits.of(windows_of(rows), 500), units, rows, 500, 64)
    windows = windows_of(rows[:65])
    windows[:, 5, 9] = 1, 0.3
    np.testing.assert_allclose(jax.jit(trust_in)(normal, windows).weight, [[1, *[0.25] * 5], [1, *[0.25] * 4, 1]])
    assert normal["level_weight"][0, 0] > 4 and normal["level_weight"][0, 5] == 1


@pytest.mark.parametrize(
    ("gaps", "recurs"), [([100, 72, 120, 95, 103], True), ([100, 40, 170, 65, 130], False), ([100, 72, 120], False)]
)
def test_six_spells_in_a_rough_rhythm_are_learned(gaps, recurs):
    spells = [fences.Misfit(first, first + 3, 2.0, "") for first in np.cumsum([10, *gaps])]
    assert fences.recurs(spells, np.arange(550.0)) == recurs
