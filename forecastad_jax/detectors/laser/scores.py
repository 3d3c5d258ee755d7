"""From the surprise of each movement to one score for the workpiece: the local score, and the paper's two.

Each score can be had from a whole track or built up frame by frame in fixed memory, with the same result. `learn`
takes the surprises of tracks that their grids never saw, and returns a function from a track's position (or None)
to parameters that leave that track out, so that no track is ever scored against itself.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

import kde
from forecastad_jax.detectors.laser.densities import Surprise

Reference: TypeAlias = Callable[[int | None], dict[str, np.ndarray]]

SPANS = 4.0 ** np.arange(2, 8)
"""The memories of the local score's moving averages, in frames."""
_KNEE = 8.0  # nats
_FORGIVEN = 24.0  # nats: the two wild movements around one frame that was lost or mistracked
_PRIOR_MOVEMENTS = 20
_BINS = 256


def soften(excess: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Logarithmic past a knee, so that one wild movement cannot outweigh a cycle."""
    return np.minimum(excess, _KNEE) + np.log1p(np.maximum(excess - _KNEE, 0))


def _without(values: np.ndarray, position: int | None) -> np.ndarray:
    return values if position is None else np.delete(values, position, axis=0)


class LocalScore:
    """Moving averages of the excess surprise, for each view and span. The score is their highest share of its limit."""

    needs_whole_cycle = False

    def __init__(self, params: Mapping[str, Any]) -> None:
        self._typical, self._expected, self._limits = (
            np.asarray(jax.device_get(params[key])) for key in ("typical", "expected", "limits")
        )
        self._rates = np.broadcast_to(1 / SPANS, self._limits.shape)
        self._gains, self._decays = self._rates / self._limits, 1 - self._rates
        self._by_window = [list(zip(self._typical.tolist(), row, strict=True)) for row in self._expected.T.tolist()]

    @classmethod
    def learn(cls, held: Sequence[Surprise], windows: int) -> Reference:
        """What is usual in each window, and how high each average gets in a normal cycle."""
        typical = np.median([np.nanmedian(each.values, axis=1) for each in held], axis=0)
        sums, counts = np.zeros((2, len(held), len(typical), windows))
        for track, each in enumerate(held):
            for view, values in enumerate(soften(each.values - typical[:, None])):
                seen = ~np.isnan(values)
                sums[track, view] = np.bincount(each.windows[seen], values[seen], windows)
                counts[track, view] = np.bincount(each.windows[seen], minlength=windows)

        def usual(position: int | None) -> dict[str, np.ndarray]:
            total, count = _without(sums, position).sum(axis=0), _without(counts, position).sum(axis=0)
            overall = total.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True)
            expected = (total + _PRIOR_MOVEMENTS * overall) / (count + _PRIOR_MOVEMENTS)
            return {"typical": typical, "expected": expected, "limits": np.ones((len(typical), len(SPANS)))}

        peaks, squares = np.zeros((2, len(held), len(typical), len(SPANS)))
        for track, each in enumerate(held):
            averages = cls(usual(track)).shares(each)
            peaks[track], squares[track] = np.maximum(averages.max(axis=2), 0), (averages**2).mean(axis=2)

        def reference(position: int | None) -> dict[str, np.ndarray]:
            # A few peaks say little about their own spread; the variation along the cycles steadies it.
            spread = np.sqrt(_without(peaks, position).var(axis=0) + _without(squares, position).mean(axis=0))
            limits = _without(peaks, position).mean(axis=0) + 3 * spread + _FORGIVEN / SPANS[None]
            return usual(position) | {"limits": limits}

        return reference

    def excess(self, surprise: Surprise) -> Float[np.ndarray, "views frames"]:
        """How much more surprising each movement is than is usual at its time, in nats; NaN without one."""
        return soften(surprise.values - self._typical[:, None]) - self._expected.take(surprise.windows, axis=1)

    def shares(self, surprise: Surprise) -> Float[np.ndarray, "views spans frames"]:
        """Each moving average as a share of its limit."""
        excess = np.nan_to_num(self.excess(surprise))
        averages = np.stack([lfilter([1 / span], [1, 1 / span - 1], excess) for span in SPANS], axis=1)
        return averages / self._limits[:, :, None]

    def whole(self, surprise: Surprise) -> float:
        """The workpiece's score."""
        return max(float(self.shares(surprise).max()), 0.0)

    def start(self) -> np.ndarray:
        """The summary of no frames."""
        return np.zeros_like(self._limits)

    def update(
        self, shares: np.ndarray, verdict: float, values: Sequence[float], window: int
    ) -> tuple[np.ndarray, float, float]:
        """The summary and the workpiece's score after one more frame, and the score of its movement."""
        excess = []
        for value, (typical, expected) in zip(values, self._by_window[window], strict=True):
            over = value - typical
            excess.append(
                0.0 if math.isnan(over) else (over if over < _KNEE else _KNEE + math.log1p(over - _KNEE)) - expected
            )
        shares = shares * self._decays + self._gains * np.array(excess)[:, None]
        return shares, max(verdict, shares.item(shares.argmax())), max(excess)


class NLLScore:
    """The paper's log-likelihood evaluation: the sum over all movements, which grows with their number."""

    needs_whole_cycle = True

    def __init__(self, params: Mapping[str, Any]) -> None:
        pass

    @classmethod
    def learn(cls, held: Sequence[Surprise], windows: int) -> Reference:
        """There is nothing to learn."""
        return lambda position: {}

    def whole(self, surprise: Surprise) -> float:
        """The workpiece's score."""
        return float(np.nansum(surprise.values[0]))

    def start(self) -> np.ndarray:
        """The score is its own summary."""
        return np.zeros(0)

    def update(
        self, summary: np.ndarray, verdict: float, values: Sequence[float], window: int
    ) -> tuple[np.ndarray, float, float]:
        """As for `LocalScore`."""
        value = 0.0 if math.isnan(values[0]) else values[0]
        return summary, verdict + value, value


class KLScore:
    """The paper's log-likelihood distribution: KL divergence of a KDE of the surprises from the mean such KDE.

    Unlike in the paper, the surprises are binned first, so that a stream needs no more memory as it goes on.
    """

    needs_whole_cycle = True

    def __init__(self, params: Mapping[str, Any]) -> None:
        self._lowest, self._width = np.asarray(params["bins"]).tolist()
        self._reference = np.asarray(params["reference"])

    @classmethod
    def learn(cls, held: Sequence[Surprise], windows: int) -> Reference:
        """Bins with room on both sides of the normal surprises, and each track's distribution over them."""
        low, high = np.median([np.nanquantile(each.values[0], [0.001, 0.99]) for each in held], axis=0)
        reach = max(high - low, 1e-3)
        bins = np.array([low - 0.5 * reach, 4 * reach / _BINS])
        blank = cls({"bins": bins, "reference": np.zeros(_BINS)})
        densities = np.array([kde.binned_density(blank._histogram(each)) for each in held])
        return lambda position: {"bins": bins, "reference": _without(densities, position).mean(axis=0)}

    def _histogram(self, surprise: Surprise) -> Float[np.ndarray, " bins"]:
        values = surprise.values[0, ~np.isnan(surprise.values[0])]
        places = ((values - self._lowest) / self._width).clip(0, _BINS - 1)
        below = np.minimum(places.astype(int), _BINS - 2)
        return np.bincount(below, below + 1 - places, _BINS) + np.bincount(below + 1, places - below, _BINS)

    def _divergence(self, histogram: Float[np.ndarray, " bins"]) -> float:
        return float(kde.kl_divergence(kde.binned_density(histogram), self._reference))

    def whole(self, surprise: Surprise) -> float:
        """The workpiece's score."""
        return self._divergence(self._histogram(surprise).astype(float))

    def start(self) -> np.ndarray:
        """An empty histogram."""
        return np.zeros(_BINS)

    def update(
        self, histogram: np.ndarray, verdict: float, values: Sequence[float], window: int
    ) -> tuple[np.ndarray, float, float]:
        """As for `LocalScore`. A value is shared between the two bins around it."""
        if math.isnan(values[0]):
            return histogram, verdict, 0.0
        place = min(max((values[0] - self._lowest) / self._width, 0), _BINS - 1)
        below, histogram = min(int(place), _BINS - 2), histogram.copy()
        histogram[below] += below + 1 - place
        histogram[below + 1] += place - below
        return histogram, self._divergence(histogram), values[0]


Score: TypeAlias = LocalScore | NLLScore | KLScore
SCORES: dict[str, type[Score]] = {"local": LocalScore, "nll": NLLScore, "kl": KLScore}
