"""An honest threshold from short or dependent data.

Held-out scores understate those of new data in two ways. They may amount to few independent values, whose highest is
no bound. And where neighbouring items are alike, the process wanders, so later data lies further from the training
data than held-out data does. The held-out scores are therefore stretched away from their median, which widens the
threshold and keeps p-values and alarms in agreement.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy import signal, stats

WIDEST = 2.25
"""The most that scores are stretched by."""

_FOR_WANDERING = 1.75  # chosen on the development data
_LEADING = 3  # components that are looked at for wandering


def independent_count(values: Float[np.ndarray, " items"]) -> float:
    """How many independent values a sequence is worth: n / (1 + 2 sum_k r_k), r being its ranks' autocorrelation.

    Lags count for as long as r stands clear of its own noise.
    """
    ranks = stats.rankdata(values) - (len(values) + 1) / 2
    if not ranks.any():
        return float(len(values))
    products = signal.correlate(ranks, ranks)[len(ranks) - 1 :]
    correlations = products[1:] / products[0]
    is_clear = np.logical_and.accumulate(correlations > 2.5 / math.sqrt(len(values)))
    return len(values) / (1 + 2 * correlations[is_clear].sum())


def for_few(count: float, rate: float) -> float:
    """How far a bound from `count` Gaussian values lies beyond their empirical quantile z, as a ratio.

    From few values it is the prediction bound t sqrt(1 + 1/n). From many it is z plus its standard error,
    sqrt(rate (1 - rate) / n) / pdf(z), so that the rate holds for most fits and not only on average.
    """
    count, rate = max(count, 3.0), min(rate, 0.25)
    bound = stats.t.isf(rate, count - 1) * math.sqrt(1 + 1 / count)
    reached = max(rate, 1 / (count + 1))
    quantile = stats.norm.isf(reached)
    error = math.sqrt(reached * (1 - reached) / count) / stats.norm.pdf(quantile)
    return float(max(bound, quantile + error) / quantile)


def wandering(rows: Float[np.ndarray, "items profile"]) -> float:
    """From 0 for independent items to 1 where neighbours are alike: twice the clear part of their lag-1 correlation."""
    from sklearn.utils.extmath import randomized_svd

    if len(rows) < 4 or not (centred := rows - rows.mean(0)).any():
        return 0.0
    codes, strengths, _ = randomized_svd(centred, min(_LEADING, *rows.shape), n_iter=2, random_state=0)
    codes = codes[:, strengths > 1e-3 * strengths[0]]
    correlation = (codes[1:] * codes[:-1]).sum(0).max()  # each code has length 1
    return float(np.clip(2 * (correlation - 2.5 / math.sqrt(len(rows))), 0, 1))


def choose_margin(
    held_out: Float[np.ndarray, " held_out"],
    rows: Float[np.ndarray, "items profile"],
    rate: float,
    is_steep: bool = False,
) -> float:
    """The stretch for held-out scores in time order, given the training items' standardised profiles.

    A steep score grows as the square of a Gaussian departure, and so does its stretch.
    """
    allowances = for_few(independent_count(held_out), rate) - 1, (_FOR_WANDERING - 1) * wandering(rows)
    margin = 1 + math.hypot(*allowances)
    return min(margin**2 if is_steep else margin, WIDEST)


def stretched(scores: Float[np.ndarray, " held_out"], margin: float) -> Float[np.ndarray, " held_out"]:
    """The scores above the median, `margin` times as far from it."""
    return scores + (margin - 1) * np.maximum(scores - np.median(scores), 0)
