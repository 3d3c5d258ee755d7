"""The synthetic cycles of Schmidt and Simic (2019): noise that differs from normal in its autocorrelation alone.

The autocorrelation exp(-lag / tau) is our reading, since the formula is missing from the paper's text as we have it.
"""

import numpy as np
from jaxtyping import Float

NORMAL_TAU = 50.0
TAUS = (50, 45, 40, 35, 30, 25, 20)
LENGTH = 100


def covariance(tau: float = NORMAL_TAU, length: int = LENGTH) -> Float[np.ndarray, "length length"]:
    """The covariance between time points. Its diagonal is 1 whatever `tau` is."""
    points = np.arange(length)
    return np.exp(-np.abs(points[:, None] - points) / tau)


def simulate_cycles(
    count: int, tau: float = NORMAL_TAU, length: int = LENGTH, seed: int | np.random.Generator = 0
) -> Float[np.ndarray, "count length"]:
    """Gaussian cycles with mean 0 and variance 1 at every time point. A lower `tau` is a fault."""
    return np.random.default_rng(seed).standard_normal((count, length)) @ np.linalg.cholesky(covariance(tau, length)).T


def autocorrelation(cycles: Float[np.ndarray, "count length"]) -> Float[np.ndarray, " length"]:
    """The correlation across cycles between two time points, averaged over all pairs at each lag."""
    matrix = np.corrcoef(cycles, rowvar=False)
    return np.array([np.diagonal(matrix, lag).mean() for lag in range(len(matrix))])
