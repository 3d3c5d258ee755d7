import jax
import numpy as np
import pytest
from scipy.stats import gaussian_kde, norm

import kde

PLACES = np.linspace(-8, 12, 401)
SAMPLES = np.random.default_rng(0).gamma(3.0, 0.7, 2000)


def test_the_exact_density_matches_scipy():
    expected = gaussian_kde(SAMPLES, "silverman")(PLACES)
    np.testing.assert_allclose(kde.density_1d(SAMPLES, PLACES, "silverman"), expected, rtol=2e-4, atol=1e-30)


@pytest.mark.parametrize("compile_", [lambda f: f, jax.jit], ids=["numpy", "jit"])
def test_the_binned_density_is_close_to_the_exact_one(compile_):
    counts = np.histogram(SAMPLES, np.linspace(-8.025, 12.025, 402))[0].astype(float)
    np.testing.assert_allclose(compile_(kde.binned_density)(counts) / 0.05, gaussian_kde(SAMPLES)(PLACES), atol=2e-3)


@pytest.mark.parametrize("compile_", [lambda f: f, jax.jit], ids=["numpy", "jit"])
def test_the_divergence_of_two_gaussians_is_the_closed_form(compile_):
    actual = compile_(kde.kl_divergence)(norm(1, 1).pdf(PLACES), 3 * norm(0, 1.5).pdf(PLACES))
    assert float(actual) == pytest.approx(np.log(1.5) + 2 / (2 * 1.5**2) - 0.5, rel=1e-4)


def test_disjoint_and_empty_distributions_have_a_finite_divergence():
    left, right = np.eye(2)
    assert kde.kl_divergence(left, right) == pytest.approx(np.log(1e12))
    assert kde.kl_divergence(left, left) == 0
    assert np.isfinite(kde.kl_divergence(kde.binned_density(np.zeros(2)), right))
