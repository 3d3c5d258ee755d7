"""A second opinion on a cycle: how far it lies from its regime's mean, point by point.

A likelihood is a sum over a cycle's fine detail, in which an offset, a gain or a slow drift counts as one term among
hundreds. The plain distance sees just these. The score is a soft maximum of the two, on the likelihood's scale.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import stats

_HANDICAP = 1.0  # in normal cycles' standard deviations, so that the distance decides only where it stands out
_SOFTNESS = 0.5  # of the maximum, in the same unit
_TINY = 1e-6


def _middle_and_spread(values: Float[np.ndarray, " cycles"]) -> tuple[float, float]:
    """The median, and the upper half's standard deviation if it were Gaussian."""
    middle, high = np.quantile(values, stats.norm.cdf([0, 1]))
    return middle, max(high - middle, _TINY)


def fit_distance(
    residuals: Float[np.ndarray, "cycles dimension"],
    finest: Float[np.ndarray, " dimension"],
    likelihood_scores: Float[np.ndarray, " scored"],
) -> dict[str, Any]:
    """Each feature's spread, and the line that carries normal cycles' distances onto their likelihood scores."""
    spread = np.maximum(np.median(np.abs(residuals), axis=0) / stats.norm.ppf(0.75), finest)
    middle, unit = _middle_and_spread(likelihood_scores)
    usual, step = _middle_and_spread(np.sqrt(np.mean((residuals / spread) ** 2, axis=1)))
    fitted = {
        "spread": spread,
        "usual": usual,
        "slope": unit / step,
        "offset": middle - _HANDICAP * unit,
        "softness": _SOFTNESS * unit,
    }
    return {name: np.asarray(value, np.float32) for name, value in fitted.items()}


def with_distance(
    fitted: dict[str, Any],
    residuals: Float[Array, "cycles dimension"],
    is_known: Array,
    scores: Float[Array, " cycles"],
    surprise: Float[Array, "cycles dimension"],
) -> tuple[Float[Array, " cycles"], Float[Array, "cycles dimension"]]:
    """The combined scores, and each feature's surprise according to whichever of the two scored higher."""
    usual = fitted["usual"] ** 2
    squares = jnp.where(is_known, (residuals / fitted["spread"][None]) ** 2, usual)
    rival = fitted["offset"] + fitted["slope"] * (jnp.sqrt(squares.mean(1)) - fitted["usual"])
    combined = fitted["softness"] * jnp.logaddexp(scores / fitted["softness"], rival / fitted["softness"])
    return combined, jnp.where((rival > scores)[:, None], (squares - usual) / 2, surprise)
