"""Other views of a cycle than its likelihood, and the score that joins them.

A likelihood is a sum over a cycle's fine detail. A short fault, an offset or another shape is a few terms among
hundreds, and is lost in how much normal cycles differ in roughness. So a cycle is also judged by the worst stretch of
its noise, by its neighbours, and by the mean cycle. Each view is measured in standard deviations of normal cycles, and
the score is their soft maximum, on the likelihood's scale.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import stats

from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.cycles import neighborhood
from forecastad_jax.detectors.cycles.outlier_factor import OutlierFactor
from forecastad_jax.detectors.cycles.preprocessing import Features
from forecastad_jax.detectors.cycles.scorer import Diagnosis, Params, Rows, Scores

_STRETCHES = (1, 4, 16)  # time points
# The next are in standard deviations of normal cycles' scores, once those are made Gaussian.
_HANDICAPS = {"stretch": 0.75, "local": 0.0, "overall": 0.25}
_SERIES_HANDICAPS = _HANDICAPS | {"overall": -0.75}  # windows are not aligned, and their faults are often a level
_MOST_LEAD, _LEAD_PER_MISFIT = 1.0, 2.5
_SOFTNESS = 0.5  # of the maximum
_MATCHED = 1.5  # the quantiles that a score's shape is taken from
_STRAIGHT_FROM = 4.0  # the likelihood's tail is not known beyond this, and to follow it could overflow
_TINY = 1e-6
_FIRST_FORMAT_HANDICAP = 0.5


class _View(NamedTuple):
    """Standard deviations above normal cycles, less the view's handicap; and what each feature adds to that."""

    deviations: Scores
    surprise: Rows


def with_views(model: Params, likelihood: Diagnosis, channels: int, is_whole: Bool[Array, " cycles"]) -> Diagnosis:
    """score = t log sum_v exp(s_v / t), over the likelihood's score and those of the model's views on its scale.

    The surprise is that of whichever scored highest. A window that is not whole yet is left to the likelihood.
    """
    if "views" in model:
        shape, views = model["views"]["likelihood"], _views(model["views"], likelihood, channels)
    elif "distance" in model:
        shape, views = model["distance"]["likelihood"], [_first_format_view(model["distance"], likelihood.features)]
    else:
        return likelihood
    scores = jnp.stack([likelihood.scores, *(_from_deviations(shape, view.deviations) for view in views)])
    softness = _SOFTNESS * shape[1]
    combined = softness * jax.nn.logsumexp(scores / softness, axis=0)
    highest = jnp.where(is_whole, scores.argmax(0), 0)[:, None]
    surprise = likelihood.surprise
    for number, view in enumerate(views, 1):
        surprise = jnp.where(highest == number, view.surprise, surprise)
    return likelihood._replace(scores=jnp.where(is_whole, combined, likelihood.scores), surprise=surprise)


def fit_views(
    features: Features, noise: Features, scores: Float[np.ndarray, " scored"], channels: int, is_series: bool
) -> Params:
    """The neighbourhood of the training `features`, and each view's handicap and spread over normal cycles.

    `noise` and `scores` are what the flow makes of normal cycles as new ones would arrive.
    """
    stored, distances = neighborhood.fit_neighborhood(features)
    usual = {"stretch": worst_stretch(noise, channels), **distances._asdict()}
    likelihood = _shape(scores)
    lead = _lead(float(likelihood[1]), features.shape[1])
    handicaps = _SERIES_HANDICAPS if is_series else _HANDICAPS
    return {
        "neighborhood": stored,
        "likelihood": likelihood,
        "shapes": {name: _shape(values) for name, values in usual.items()},
        "handicaps": {name: np.asarray(handicap + lead, np.float32) for name, handicap in handicaps.items()},
    }


def worst_stretch(noise: Float[SameArray, "cycles dimension"], channels: int) -> Float[SameArray, " cycles"]:
    """The loudest block of 1, 4 or 16 points of one channel, in standard deviations of white noise.

    For the mean square m of n points that is (m^(1/3) - 1 + v) / sqrt(v), with v = 2 / 9n (Wilson and Hilferty 1931).
    A duration, which comes before the points, is left out if there are several channels.
    """
    xp, points = noise.__array_namespace__(), noise.shape[1] // channels
    squares, peaks = xp.square(noise[:, -points * channels :]).reshape(noise.shape[0], points, channels), []
    for length in _STRETCHES:
        filled = xp.pad(squares, ((0, 0), (0, -points % length), (0, 0)))
        sums = filled.reshape(noise.shape[0], filled.shape[1] // length, length, channels).sum(2)
        variance = 2 / (9 * length)
        peaks.append((xp.cbrt(xp.max(sums, axis=(1, 2)) / length + _TINY) - 1 + variance) / math.sqrt(variance))
    return xp.stack(peaks).max(0)


def _lead(spread: float, dimension: int) -> float:
    """How far the likelihood starts ahead of the views: the better the flow describes normal cycles, the further.

    Under the flow itself, a negative log-likelihood has the standard deviation sqrt(dimension / 2). Where normal cycles
    spread further than that, the likelihood mostly measures what the flow has missed.
    """
    misfit = math.log(max(spread / math.sqrt(dimension / 2), 1))
    return max(_MOST_LEAD - _LEAD_PER_MISFIT * misfit, -_MOST_LEAD)


def _views(fitted: Params, likelihood: Diagnosis, channels: int) -> list[_View]:
    assert likelihood.noise is not None
    distances, differences = neighborhood.measure(fitted["neighborhood"], likelihood.features)
    measured: dict[str, tuple[Any, Rows]] = {
        "stretch": (worst_stretch(likelihood.noise, channels), likelihood.surprise),
        "local": (distances.local, differences),
        "overall": (distances.overall, differences),
    }
    return [
        _View(_to_deviations(fitted["shapes"][name], values) - fitted["handicaps"][name], surprise)
        for name, (values, surprise) in measured.items()
    ]


def _first_format_view(fitted: Params, x: Rows) -> _View:
    """The one view of a model of format 1: the local outlier factor among 20 neighbours."""
    factor = OutlierFactor(int(np.clip(len(fitted["cycles"]) // 4, 1, 20)))
    neighbors = factor.nearest(fitted, x)
    deviations = _to_deviations(fitted["shape"], factor.among(fitted, x, neighbors))
    squares = jnp.square(x - fitted["cycles"][neighbors].mean(1))
    usual_square = jnp.square(fitted["radii"]).mean() / x.shape[1] + _TINY
    return _View(deviations - _FIRST_FORMAT_HANDICAP, (squares / usual_square - 1) / 2)


def _shape(values: Float[np.ndarray, " cycles"]) -> Float[np.ndarray, " 3"]:
    """The median, slope and skew of the shifted log-normal distribution that matches three quantiles."""
    low, middle, high = np.quantile(values, stats.norm.cdf([-_MATCHED, 0, _MATCHED]))
    above = max(high - middle, _TINY)
    skew = np.log(np.clip(above / max(middle - low, _TINY), 1.001, 100)) / _MATCHED
    return np.array([middle, above * skew / np.expm1(skew * _MATCHED), skew], np.float32)


def _to_deviations(shape: Float[Array, " 3"], scores: Scores) -> Scores:
    """z = log(1 + skew u) / skew for u = (score - median) / slope, and z = u below the median."""
    median, slope, skew = shape
    plain = (scores - median) / slope
    return jnp.minimum(plain, 0) + jnp.log1p(skew * jnp.maximum(plain, 0)) / skew


def _from_deviations(shape: Float[Array, " 3"], deviations: Scores) -> Scores:
    """The inverse of `_to_deviations`, continued along its tangent from `_STRAIGHT_FROM` on."""
    median, slope, skew = shape
    bent = deviations.clip(0, _STRAIGHT_FROM)
    return median + slope * (jnp.expm1(skew * bent) / skew + jnp.exp(skew * bent) * (deviations - bent))
