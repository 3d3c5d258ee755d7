from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import ndimage

import forecastad_jax as fad
from forecastad_jax.detectors.forecastad import recall
from forecastad_jax.detectors.forecastad.pasting import NormalFrames, pasted, random_crops
from tests.contract.freeze import FOLDER

SHAPE, FAULT = (26, 30), np.s_[40:90, 4:22, 13:15]  # no multiple of a cell


def yard(count, seed):
    """A fixed texture, on which round things of twice its contrast stand for a few frames."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices(SHAPE)
    ground = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 1.5)
    frames = ground[None] / ground.std() + rng.normal(0, 0.05, (count, *SHAPE))
    for first in range(0, count, 2):
        row, column = rng.uniform(0, SHAPE)
        frames[first : first + 5] += 2 * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 8)
    return fad.Recording(frames.astype(np.float32))


@pytest.fixture(scope="module")
def model():
    settings = {"latent_size": 2, "epochs": 2, "steps_per_epoch": 100, "set_aside": False}
    return fad.create("forecastad", learned_view=True, **settings).fit(yard(300, 1))


@pytest.fixture(scope="module")
def faulty():
    values = yard(96, 2).values
    values[FAULT] += 1.2
    return fad.Recording(values)


def test_a_streak_among_clutter_is_found_placed_and_held(model, faulty):
    alarms = model.predict(faulty)
    assert alarms[FAULT[0]].mean() > 0.9 and alarms[:40].mean() < 0.1
    evidence = model.explain(faulty, 85)
    assert "unlike the scene's own changes" in evidence.summary and evidence.facts["column"] in (13, 14)
    assert (model.monitor(faulty)["status"][FAULT[0]] == "fault").mean() > 0.9


def test_a_saved_model_its_steps_and_its_export_give_the_same_scores(model, faulty, tmp_path):
    model.save(tmp_path / "model")
    scores, state, stepped = fad.load(tmp_path / "model").decision_function(faulty), model.init_stream(), []
    for frame in faulty.values:
        state, result = model.step(state, frame)
        stepped.append(result.score)
    np.testing.assert_allclose(stepped, scores, rtol=2e-3, atol=2e-3)
    np.testing.assert_allclose(model.export().call(faulty.values), scores, rtol=2e-3, atol=2e-3)


def test_the_gradient_points_at_the_fault(model, faulty):
    scorer, params = model.pure()
    gradient = np.asarray(jax.jit(jax.grad(lambda frames: scorer.score(params, frames)[-1]))(faulty.values[28:41]))
    assert np.isfinite(gradient).all() and gradient[-1][FAULT[1:]].sum() > 0
    assert abs(abs(gradient[-1]).sum(0).argmax() - 13.5) < 3


def test_update_accepts_what_the_view_has_found(model, faulty, tmp_path):
    model.save(tmp_path / "model")
    assert fad.load(tmp_path / "model").update(faulty).predict(faulty)[FAULT[0]].mean() < 0.2


def test_a_wild_frame_does_not_blind_the_view(model, faulty):
    values = faulty.values.copy()
    values[25] = 1e20
    assert model.predict(replace(faulty, values=values))[FAULT[0]].mean() > 0.9


def test_a_model_of_format_1_has_it_off():
    assert fad.load(FOLDER / "format-1" / "forecastad-default").config.learned_view is False


def test_the_memory_is_a_ridge_regression_on_the_frames_since_it_last_forgot():
    frames = np.random.default_rng(0).normal(size=(50, 8, 9)).astype(np.float32).cumsum(0) / 20
    memory, add, errors = recall.Memory.empty(72), jax.jit(recall.Memory.adding), jax.jit(recall.Memory.errors)
    for now, frame in enumerate(frames):
        memory, first = memory.forgetting(now == 5), 5 * (now >= 5)
        for lag, error in zip((recall.LAG, 0), errors(memory, frame), strict=True):
            past = frames[max(first, now - recall.FRAMES) : max(now - lag, 0)].reshape(-1, 72).astype(float)
            gram = past @ past.T
            weights = np.linalg.solve(gram + 0.01 * np.diag(gram.diagonal()), past @ frame.ravel())
            np.testing.assert_allclose(np.ravel(error), frame.ravel() - weights @ past, atol=1e-4)
        memory = add(memory, frame)


def test_a_crops_label_marks_what_was_pasted_whatever_its_batch():
    normal = NormalFrames(np.full((3, 3, 44, 48), 0.5, np.float32), np.ones((11, 12, 8), np.float32), 0.1)
    examples = random_crops(np.random.default_rng(0), normal, 40)
    layers, _, faults = map(np.asarray, pasted(examples.fetch(np.arange(40)), normal.unit))
    change = abs(layers[:, 0] - np.median(layers[:, 0], axis=(1, 2), keepdims=True))
    sizes = change.reshape(40, 10, 4, 10, 4).max((2, 4))
    assert np.mean(sizes[faults > 0.5] > 0.025) > 0.95 and np.mean(sizes[faults == 0] < 1e-3) > 0.95
    np.testing.assert_array_equal(pasted(examples.fetch(np.array([7, 3])), normal.unit)[0], layers[[7, 3]])
