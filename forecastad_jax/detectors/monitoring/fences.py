"""Fences that the bulk of some values sets, and the spells of items that lie beyond them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from forecastad_jax.evaluation.events import stretches

DIRTIEST = 0.06
"""The share of faulty items that fences are made to withstand. What is more common than that is a mode."""

GROSS = 3.0
"""How many times as far out as the fence a misfit lies that no heavy tail explains."""

SCORE_DECADES, SIGN_DECADES = 4.0, 6.0  # how far out a fence lies: a tail's share falls tenfold in each
MOST_FLAGGED = 0.15  # a measure that flags more of the data describes it, and no fault in it
REGULAR, _IRREGULAR = 4, 12  # how often a mode recurs, at least
_UNEVEN = 0.2  # of their mean: the deviation of intervals that still make a rhythm; chance gives about 1
ABSURD = 100  # times a fence: a sentinel such as -9999, which no recurrence excuses
HIGH_SCORE = "the score is far above the others"
_FEW_ITEMS = 24  # with n items, a fence lies 1 + _FEW_ITEMS / n times as far out
_SURPLUS = 3  # times as many items as a tail allows for: then two in three of them are faulty
_FEWEST_TO_MOVE = 100  # items; with n, the fence stays this many / n decades further out
_FENCE_SAMPLE = 2**16


class Misfit(NamedTuple):
    """Items `first` to `last` of the joined data. `excess` is how many times as far out as the fence the worst lies."""

    first: int
    last: int
    excess: float
    reason: str


class Findings(NamedTuple):
    """The misfits, and the unusual stretches that were kept because they recur."""

    misfits: list[Misfit]
    recurring: list[Misfit]


def excess(values: Float[np.ndarray, " items"], decades: float) -> Float[np.ndarray, " items"]:
    """(value - median) / (fence - median), with the fence at q90 + (q90 - q75) decades / log10(2.5).

    An exponential tail through those quantiles has a share of 10^-(1 + decades) beyond it. They are taken without the
    highest 6% at first, and then without what that fence keeps out. Values that hardly vary have no fence.
    """
    ordered = np.sort(values[:: len(values) // _FENCE_SAMPLE + 1]).astype(np.float64)
    reach = decades / math.log10(2.5) * (1 + _FEW_ITEMS / len(values))
    bulk = ordered[: len(ordered) - math.ceil(DIRTIEST * len(ordered))]
    for _ in range(2):
        q25, median, q75, q90 = np.quantile(bulk, [0.25, 0.5, 0.75, 0.9])
        fence = q90 + reach * max(q90 - q75, (q75 - q25) / 4)
        bulk = ordered[: max(np.searchsorted(ordered, fence, "right"), len(bulk))]
    if not fence - median > 1e-4 * abs(median) + 1e-6:
        return np.zeros(len(values))
    return (values - median) / (fence - median)


def excess_when_dirty(values: Float[np.ndarray, " items"]) -> Float[np.ndarray, " items"]:
    """An `excess`, again over the nearest fence beyond which most items are faulty, if there is one."""
    for decades in np.arange(1 + _FEWEST_TO_MOVE / len(values), SCORE_DECADES, 0.25):
        if ((found := excess(values, decades)) > 1).mean() >= _SURPLUS * 10 ** -(1 + decades):
            return np.maximum(found, values)
    return values


def spells_of(values: Float[np.ndarray, " items"], gap: int, reason: str) -> list[Misfit]:
    """The runs in which an `excess` is above 1, with at most `gap` other items inside them."""
    found = stretches(values > 1, gap=gap)
    return [Misfit(first, last, float(values[first : last + 1].max()), reason) for first, last in found]


def recurs(spells: list[Misfit], clock: Float[np.ndarray, " items"]) -> bool:
    """Whether spells come very often; or over half of the data, at about one interval or whole multiples of one."""
    if not REGULAR <= len(spells) < _IRREGULAR:
        return len(spells) >= _IRREGULAR
    gaps = np.diff([clock[spell.first] for spell in spells])
    multiples = gaps / max(np.quantile(gaps, 0.5, method="lower"), 1e-30)
    is_regular = (abs(multiples - multiples.round().clip(1)) < 0.15).all()
    is_regular |= len(gaps) > REGULAR and gaps.std() < _UNEVEN * gaps.mean()
    return bool(is_regular and gaps.sum() > np.ptp(clock) / 2)


def share(spells: list[Misfit], items: int) -> float:
    """The share of all `items` that the spells cover."""
    return sum(spell.last - spell.first + 1 for spell in spells) / items


def beyond_and_within(bound: float, spells: list[Misfit]) -> tuple[list[Misfit], list[Misfit]]:
    """The spells whose excess is above the bound, and the others."""
    return [each for each in spells if each.excess > bound], [each for each in spells if each.excess <= bound]


def merged(misfits: list[Misfit], gap: int) -> list[Misfit]:
    """Misfits with fewer than `gap` items between them as one, in order, which has the reason of the worst."""
    result: list[Misfit] = []
    for misfit in sorted(misfits):
        if result and misfit.first - result[-1].last <= gap:
            worst = max(result[-1], misfit, key=lambda each: each.excess)
            misfit = worst._replace(first=result[-1].first, last=max(result.pop().last, misfit.last))
        result.append(misfit)
    return result
