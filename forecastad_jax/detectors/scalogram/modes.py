"""A channel's level against what the other channels call for, in whichever operating mode they show.

With several loads or recipes, a channel's range hides a bias that is plain within each of them. The modes are centres
of the training rows. Each row finds its own, so a window may span a change of mode. This is regression by a mixture of
Gaussians (Ghahramani and Jordan 1994), and a linear term serves the loads in between.
"""

import functools
import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PyTree

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.detectors.scalogram.autocorrelation import independent_share
from forecastad_jax.detectors.scalogram.windows import batch_size

_MODES, _CLUSTERED_ROWS = 16, 4096
_LEAST_WIDTH, _FAR = 1e-2, 100.0  # of a mode, in the channel's deviations; in widths, beyond which all modes are alike
_RIDGE, _LEAST_VARIANCE = 1e-4, 1e-6
_LEAST_DEVIATION = 3e-3
_SHARPER = 3  # times than the level alone, on unseen data, for a channel to be judged
_VALUES, _FEWEST_WINDOWS = 2**19, 256  # that the fit looks at
_MOST_CHANNELS = 128  # a regression on more is not learned from so few windows


def mode_scores(params: PyTree, windows: Float[AnyArray, "batch channels window"]) -> Float[AnyArray, "batch channels"]:
    """The standard score of each channel's bias; 0 for a channel that the others do not explain."""
    return _biases(params, _levels(params, windows)) * params["sharpness"]


def expected_values(
    params: PyTree, windows: Float[AnyArray, "batch channels rows"]
) -> Float[AnyArray, "batch channels rows"]:
    """e_c = sum_k p_k m_kc, with p_k proportional to share_k exp(-sum_{j != c} ((x_j - m_kj) / width_j)^2 / 2)."""
    xp, centres = windows.__array_namespace__(), params["centres"][:, None, :, None]

    def squares(offsets: AnyArray) -> AnyArray:
        inverse_widths = xp.broadcast_to(params["inverse_widths"][:, None], offsets.shape)
        return (offsets * inverse_widths).clip(-_FAR, _FAR) ** 2

    totals = squares(windows[None] - centres).sum(2, keepdims=True)
    # Mode by mode, which XLA fuses into one loop. With an axis for the modes, a CPU takes four times as long.
    modes = zip(params["log_shares"], centres, totals, strict=True)
    logits = [log_share - (total - squares(windows - centre)) / 2 for log_share, centre, total in modes]
    top = functools.reduce(xp.maximum, logits)
    odds = [xp.exp(logit - top) for logit in logits]
    return functools.reduce(xp.add, map(xp.multiply, odds, centres)) / functools.reduce(xp.add, odds)


def _levels(params: PyTree, windows: Float[AnyArray, "batch channels window"]) -> Float[AnyArray, "batch 2*channels"]:
    """The means of the values and of the expected ones."""
    parts = [_tapered_mean(windows), _tapered_mean(expected_values(params, windows))]
    return windows.__array_namespace__().concat(parts, axis=1)


def _tapered_mean(windows: Float[AnyArray, "batch channels window"]) -> Float[AnyArray, "batch channels"]:
    """A Hann taper keeps a period's leftover part out of the mean."""
    taper = np.hanning(windows.shape[2] + 2)[None, None, 1:-1].astype(np.float32)
    return (windows * taper).sum(2) / taper.sum()


def _biases(params: PyTree, levels: Float[AnyArray, "batch 2*channels"]) -> Float[AnyArray, "batch channels"]:
    """Each level less its regression on its expected level and on the levels of the others."""
    return (params["unexplained"][None] * (levels - params["mean"])[:, None]).sum(2)


def fit_modes(
    windows: Float[np.ndarray, "windows channels window"],
    stretch: Float[np.ndarray, "channels rows"],
    rows: int,
    informs: Bool[np.ndarray, " channels"],
    candidates: Bool[np.ndarray, " channels"],
    random: np.random.Generator,
) -> dict[str, Any] | None:
    """The params, or None if the others explain no candidate.

    Modes recur and drift does not, so each half of the training data must be explained by a fit to the other.

    Args:
        windows: Standardised training windows, in order of time.
        stretch: Consecutive standardised training rows.
        rows: How many training rows there are.
        informs: The channels that may tell the mode.
        candidates: Those of them that may be judged.
        random: For the choice of windows and centres.
    """
    if not (candidates.any() and 2 <= informs.sum() <= _MOST_CHANNELS and len(windows) >= 4):
        return None
    count = max(_VALUES // windows[0].size, _FEWEST_WINDOWS)
    windows = windows[np.sort(random.permutation(len(windows))[:count])]
    halves = np.array_split(windows, 2)
    fits = [_fit_once(half, informs, random) for half in halves]
    unseen = [_biases(fit, _in_batches(fit, half)) for fit, half in zip(fits, halves[::-1], strict=True)]
    deviation = np.maximum(np.sqrt(np.square(np.concatenate(unseen)).mean(0)), _LEAST_DEVIATION)
    is_judged = candidates & (_tapered_mean(windows).std(0) > _SHARPER * deviation)
    if not is_judged.any():
        return None

    params = _fit_once(windows, informs, random)
    by_row = np.concatenate([stretch, expected_values(params, stretch[None])[0]]).T
    freedom = np.maximum(independent_share(by_row @ params["unexplained"].T) * rows - 1, 1)
    return params | {"sharpness": (is_judged / deviation)[None], "freedom": freedom[None]}


def _fit_once(
    windows: Float[np.ndarray, "windows channels window"],
    informs: Bool[np.ndarray, " channels"],
    random: np.random.Generator,
) -> dict[str, np.ndarray]:
    count, channels, size = windows.shape
    rows = windows[random.integers(count, size=_CLUSTERED_ROWS), :, random.integers(size, size=_CLUSTERED_ROWS)]
    params = _cluster(rows * informs, random)
    params["inverse_widths"] *= informs
    levels = _in_batches(params, windows).astype(np.float64)
    covariance, unexplained = np.cov(levels.T), np.eye(channels, 2 * channels)
    ridged = covariance + np.diag(_RIDGE * covariance.diagonal() + _LEAST_VARIANCE)
    for channel in np.flatnonzero(informs):
        inputs = np.append(np.setdiff1d(np.flatnonzero(informs), channel), channels + channel)
        unexplained[channel, inputs] = -np.linalg.solve(ridged[np.ix_(inputs, inputs)], covariance[inputs, channel])
    return params | {"unexplained": unexplained, "mean": levels.mean(0, keepdims=True)}


def _cluster(rows: Float[np.ndarray, "rows channels"], random: np.random.Generator) -> dict[str, np.ndarray]:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # of fewer distinct rows than modes
        found = KMeans(_MODES, max_iter=20, random_state=random.integers(2**31)).fit(rows.astype(np.float64))
    widths = np.maximum((rows - found.cluster_centers_[found.labels_]).std(0), _LEAST_WIDTH)
    shares = (np.bincount(found.labels_, minlength=_MODES) + 1) / len(rows)
    params = {"centres": found.cluster_centers_, "inverse_widths": 1 / widths, "log_shares": np.log(shares)}
    return {name: value.astype(np.float32) for name, value in params.items()}


def _in_batches(
    params: PyTree, windows: Float[np.ndarray, "windows channels window"]
) -> Float[np.ndarray, "windows 2*channels"]:
    size = batch_size(len(windows), *windows.shape[1:])
    return np.concatenate([_levels(params, windows[first : first + size]) for first in range(0, len(windows), size)])
