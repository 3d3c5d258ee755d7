"""The `paper` preset against the method written out with SciPy."""

import numpy as np
import pytest
from scipy.stats import entropy, gaussian_kde

import forecastad_jax as fad
from forecastad_jax.detectors.laser.evaluation import separation
from forecastad_jax.simulate.laser import shift_segment

WINDOWS, LENGTH = 3, 601


@pytest.fixture(scope="module")
def walks():
    rng, angles = np.random.default_rng(0), 2 * np.pi * np.arange(LENGTH) / 10.3
    eights = [np.stack([4 * np.sin(angles + phase), 5 * np.sin(2 * (angles + phase))], 1) for phase in range(5)]
    return [16 + eight + rng.normal(0, 0.3, eight.shape) for eight in eights]


def surprises(training, track, geometry):
    middle = np.array(geometry["lower"]) + np.array(geometry["size"]) / 2

    def cells(points):
        return np.arange(LENGTH - 1) * WINDOWS // (LENGTH - 1) * 4 + (points[:-1] >= middle) @ [1, 2]

    known, destinations = np.concatenate([cells(t) for t in training]), np.concatenate([t[1:] for t in training])
    parts = [
        -gaussian_kde(destinations[known == c].T).logpdf(track[1:][cells(track) == c].T) for c in range(4 * WINDOWS)
    ]
    return np.concatenate(parts)


def left_out(training, geometry):
    return [surprises(training[:i] + training[i + 1 :], track, geometry) for i, track in enumerate(training)]


def test_the_preset_has_the_published_settings():
    config = fad.create("kde", "paper").config
    assert (config.windows, config.rows, config.columns, config.bandwidth) == (413, 2, 2, "scott")


def test_the_negative_log_likelihood_and_its_held_out_threshold(walks):
    model = fad.create("kde", "paper", windows=WINDOWS, score="nll", threshold_margin=1.0).fit(walks[:4])
    geometry = model.facts["geometry"]
    assert model.decision_function(walks[4]) == pytest.approx(surprises(walks[:4], walks[4], geometry).sum(), rel=1e-5)
    expected = sorted(each.sum() for each in left_out(walks[:4], geometry))
    np.testing.assert_allclose(model.calibration.scores, expected, rtol=1e-5)


@pytest.mark.parametrize("reference_first", [True, False])
def test_the_divergence_from_the_mean_held_out_distribution(walks, reference_first):
    model = fad.create("kde", "paper", windows=WINDOWS, kl_reference_first=reference_first).fit(walks[:4])
    geometry, places = model.facts["geometry"], np.linspace(-2, 14, 800)
    lowest, width = model.params["scores"]["kl"]["bins"]
    reference = np.mean(
        [gaussian_kde(each.clip(max=lowest + 255 * width))(places) for each in left_out(walks[:4], geometry)], axis=0
    )
    calm = walks[4] - 0.5 * (
        walks[4] - 16 - np.stack([4 * np.sin(a := 2 * np.pi * np.arange(LENGTH) / 10.3 + 4), 5 * np.sin(2 * a)], 1)
    )
    pair = [
        np.maximum(p / p.sum(), 1e-12) for p in (gaussian_kde(surprises(walks[:4], calm, geometry))(places), reference)
    ]
    expected = entropy(*pair[:: -1 if reference_first else 1])
    assert model.decision_function(calm) == pytest.approx(expected, rel=0.05)


def test_a_row_of_the_tables():
    assert separation("kl", "x", [1, 2, 3], [2.5, 9.5]) == (
        "kl",
        "x",
        2,
        6,
        3,
        2.5,
        -0.5,
        2.5 / 3,
        pytest.approx(5 / 6),
    )


def test_leave_one_out_gives_both_scores_and_the_global_baseline(walks):
    model = fad.create("kde", "paper", windows=WINDOWS, score="nll", threshold_margin=1.0)
    faults = {"none": lambda track, rng: track, "shift": lambda track, rng: shift_segment(track, rng, 0.2, 4)}
    table = model.leave_one_out(walks, faults).set_index(["score", "fault"])
    for score in ("nll", "kl", "global"):
        assert table.loc[(score, "none"), "auroc"] == 0.5
        assert table.loc[(score, "shift"), "ratio"] > 1
    assert table.loc[("nll", "none"), "max_normal"] == pytest.approx(model.fit(walks).threshold)


def test_the_other_direction_is_0_before_any_movement_and_the_same_frame_by_frame(walks):
    model = fad.create("kde", "paper", windows=WINDOWS, kl_reference_first=True).fit(walks[:4])
    (scorer, params), state = model.pure(), model.init_stream()
    assert scorer.rule.verdict(params["reference"], scorer.rule.start(params["reference"])) == 0
    for position in walks[4]:
        state, result = model.step(state, position)
    assert result.verdict == pytest.approx(model.decision_function(walks[4])[0], rel=1e-2)
