"""The spot's heat and size along the cycle, held against those of normal workpieces. It is not in the paper.

The path says nothing of the power that was laid down on it, nor of the beam's focus.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from typing_extensions import override

from forecastad_jax.detectors.laser.densities import Surprise
from forecastad_jax.detectors.laser.scores import (
    LeavingOut,
    Reference,
    Score,
    averages_along,
    learn_limits,
    learn_means,
    moving_averages,
    reached,
)
from kde.arrays import AnyArray

MEASURES = ("heat", "size")
"""The spot's peak warming, and the root of its area, as `Tracker.locate` gives them."""
WILDEST = 1.0
"""The most that one frame's logarithm departs by, so that a mistracked frame counts for little."""

_FORGIVEN = 0.02  # a lasting change of 2% passes, however alike the training workpieces were
_LIMIT_SPREADS = 2  # fewer than the path's, whose surprise is a square and has the longer tail
_MOST_WINDOWS, _SHORTEST_WINDOW = 128, 20  # frames


class SpotSummary(NamedTuple):
    """The moving averages now, and the highest share of its limit that any has reached above and below normal."""

    averages: Float[AnyArray, "measures spans"]
    peaks: Float[AnyArray, "2 measures"]


def count_windows(cycle: int) -> int:
    """Finer than the grid's, since a programme may step its power where it keeps its path."""
    return int(np.clip(cycle // _SHORTEST_WINDOW, 1, _MOST_WINDOWS))


def readings(
    measures: Float[AnyArray, "frames measures"],
    moved: Bool[AnyArray, " frames"],
    clock: Int[Any, " frames"],
    cycle: int,
) -> Surprise:
    """The measures' logarithms in the frames that end a movement, else NaN, and their windows. NumPy or JAX."""
    xp = measures.__array_namespace__()
    is_known = moved[None] & (measures.T > 0)
    logarithms = xp.where(is_known, xp.log(xp.where(is_known, measures.T, 1)), xp.nan)
    return Surprise(logarithms, clock.clip(0, cycle - 1) * count_windows(cycle) // cycle)


def departures(reference: Reference, seen: Surprise) -> Float[Any, "measures frames"]:
    """d = log(measure) - expected[window], within `WILDEST`; 0 where it is unknown, as all through a track."""
    xp = seen.values.__array_namespace__()
    expected = reference["expected"][:, seen.windows]
    return (xp.where(xp.isnan(seen.values), expected, seen.values) - expected).clip(-WILDEST, WILDEST)


@dataclass(frozen=True)
class SpotScore(Score):
    """max |a[t]| / limit over frames, measures and spans, where a is a moving average of the `departures`.

    It takes `readings` in place of surprises. Its averages and limits are made as the local score's are.
    """

    needs_whole_cycle: ClassVar[bool] = False

    @override
    def learn(self, held: Sequence[Surprise], windows: int) -> LeavingOut:
        expected = learn_means(held, windows)
        sizes = (abs(averages_along(departures({"expected": expected(i)}, seen))) for i, seen in enumerate(held))
        limits = learn_limits(sizes, _LIMIT_SPREADS)
        forgiven = _FORGIVEN * reached(held)[None]
        return lambda position: {"expected": expected(position), "limits": limits(position) + forgiven}

    @override
    def start(self, reference: Reference) -> SpotSummary:
        return SpotSummary(np.zeros(reference["limits"].shape, np.float32), np.zeros((2, len(MEASURES)), np.float32))

    @override
    def advance(
        self, reference: Reference, summary: SpotSummary, surprise: Surprise
    ) -> tuple[SpotSummary, Float[Array, " frames"]]:
        each = departures(reference, surprise)
        latest, averages = moving_averages(summary.averages, each)
        extremes = jnp.stack([averages.max(axis=2), -averages.min(axis=2)])
        peaks = (extremes / reference["limits"][None]).max(axis=2)
        return SpotSummary(latest, jnp.maximum(summary.peaks, peaks)), abs(each).max(axis=0)

    @override
    def verdict(self, reference: Reference, summary: SpotSummary) -> Float[Array, ""]:
        return jnp.max(summary.peaks)


SPOT_SCORE = SpotScore()


def blamed(peaks: Float[np.ndarray, "2 measures"]) -> dict[int, int]:
    """The measures beyond their limits, or else the worst, each with 1 if it was too high and -1 if too low."""
    worst = peaks.max(axis=0)
    chosen = np.flatnonzero(worst >= min(worst.max(), 1)).tolist()
    return {measure: 1 - 2 * int(peaks[:, measure].argmax()) for measure in chosen}


def in_words(peaks: Float[np.ndarray, "2 measures"]) -> str:
    """Which of the two was off, and which way."""
    parts = [f"{MEASURES[i]} is {'above' if sign > 0 else 'below'} normal" for i, sign in blamed(peaks).items()]
    return f"The spot's {', and its '.join(parts)}."
