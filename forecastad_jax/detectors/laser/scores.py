"""From the surprise of each movement to one score for the workpiece: the local score, and the paper's two.

Each score can be had from a whole track, in JAX for export, or frame by frame in fixed memory, with the same result.
`learn` takes the surprises of tracks that their grids never saw, and returns a function from a track's position (or
None) to parameters that leave that track out, so that no track is ever scored against itself.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag
from scipy.signal import lfilter

import kde
from forecastad_jax.detectors.laser.densities import Surprise
from kde.arrays import AnyArray
from kde.distribution import LEAST_MASS

Reference: TypeAlias = Callable[[int | None], dict[str, np.ndarray]]

SPANS = 4.0 ** np.arange(2, 8)
"""The memories of the local score's moving averages, in frames."""
_KNEE = 8.0  # nats
_FORGIVEN = 24.0  # nats: the two wild movements around one frame that was lost or mistracked
_TAIL = 6.0  # nats: about one normal movement in a thousand has more excess
_PRIOR_MOVEMENTS = 20
_BINS = 256
_POWERS, _SQUARES = np.arange(_BINS) ** np.arange(3.0)[:, None], np.arange(-_BINS, _BINS + 1.0) ** 2


def soften(excess: Float[AnyArray, "*shape"]) -> Any:
    """Logarithmic past a knee, so that one wild movement cannot outweigh a cycle."""
    xp = excess.__array_namespace__()
    return xp.minimum(excess, _KNEE) + xp.log1p(xp.maximum(excess - _KNEE, 0))


def with_tail(excess: Float[AnyArray, "views frames"]) -> Any:
    """One more row: the last view's excess beyond its usual range, which a workpiece's general level leaves alone."""
    xp = excess.__array_namespace__()
    return xp.concatenate([excess, xp.maximum(excess[-1:] - _TAIL, 0)])


def _without(values: np.ndarray, position: int | None) -> np.ndarray:
    return values if position is None else np.delete(values, position, axis=0)


class LocalScore:
    """Moving averages of the excess surprise, for each view and span. The score is their highest share of its limit.

    The tail has averages of its own, in which a few wild movements add up.
    """

    needs_whole_cycle = False

    def __init__(self, params: Mapping[str, Any]) -> None:
        self._typical, self._expected, self._limits = (
            np.asarray(jax.device_get(params[key])) for key in ("typical", "expected", "limits")
        )
        self._rates = np.broadcast_to(1 / SPANS, self._limits.shape)
        self._gains = self._rates / self._limits
        self._decays, self._intake = 1 - self._rates.ravel(), block_diag(*self._gains)  # for flat shares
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
            return {"typical": typical, "expected": expected, "limits": np.ones((len(typical) + 1, len(SPANS)))}

        peaks, squares = np.zeros((2, len(held), len(typical) + 1, len(SPANS)))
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

    def shares(self, surprise: Surprise) -> Float[np.ndarray, "views+1 spans frames"]:
        """Each moving average as a share of its limit."""
        return np.stack(list(self._averages(surprise)), axis=1) / self._limits[:, :, None]

    def _averages(self, surprise: Surprise) -> Iterator[Float[np.ndarray, "views+1 frames"]]:
        excess = with_tail(np.nan_to_num(self.excess(surprise)))
        return (lfilter([1 / span], [1, 1 / span - 1], excess) for span in SPANS)

    def whole(self, surprise: Surprise) -> float:
        """The workpiece's score."""
        peaks = np.stack([averages.max(axis=1) for averages in self._averages(surprise)], axis=1)
        return max(float((peaks / self._limits).max()), 0.0)

    def on_device(self, surprise: Surprise) -> Float[Array, ""]:
        """`whole` in JAX."""

        def advance(shares: Array, excess: Array) -> tuple[Array, Array]:
            shares += self._gains * excess[:, None] - self._rates * shares
            return shares, shares.max()

        excess = soften(surprise.values - self._typical[:, None]) - jnp.asarray(self._expected)[:, surprise.windows]
        _, peaks = jax.lax.scan(advance, jnp.zeros(self._limits.shape), with_tail(jnp.nan_to_num(excess)).T)
        return peaks.max(initial=0)

    def start(self) -> np.ndarray:
        """The summary of no frames."""
        return np.zeros(self._limits.size)

    def update(
        self, shares: np.ndarray, verdict: float, values: Sequence[float], window: int
    ) -> tuple[np.ndarray, float, float]:
        """The summary and the workpiece's score after one more frame, and the score of its movement."""
        excess = []
        for value, (typical, expected) in zip(values, self._by_window[window], strict=True):
            over = value - typical
            softened = _KNEE + math.log1p(over - _KNEE) if over > _KNEE else over
            excess.append(softened - expected if value == value else 0.0)
        shares = shares * self._decays + np.array([*excess, max(excess[-1] - _TAIL, 0.0)]).dot(self._intake)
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

    def on_device(self, surprise: Surprise) -> Float[Array, ""]:
        """`whole` in JAX."""
        return jnp.nansum(surprise.values[0])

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

    Unlike in the paper, the surprises are binned first, so that a stream needs no more memory as it goes on, and
    the last bin holds the wildest, one of which would otherwise set the bandwidth.
    """

    needs_whole_cycle = True

    def __init__(self, params: Mapping[str, Any]) -> None:
        self._lowest, self._width = np.asarray(params["bins"]).tolist()
        self._reference = np.asarray(params["reference"])
        self._log_reference = np.log(np.maximum(self._reference, LEAST_MASS))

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

    def whole(self, surprise: Surprise) -> float:
        """The workpiece's score."""
        return float(kde.kl_divergence(kde.binned_density(self._histogram(surprise).astype(float)), self._reference))

    def on_device(self, surprise: Surprise) -> Float[Array, ""]:
        """`whole` in JAX."""
        values = jnp.asarray(surprise.values[0])
        places = (jnp.nan_to_num(values - self._lowest) / self._width).clip(0, _BINS - 1)
        below, counts = jnp.minimum(places.astype(int), _BINS - 2), ~jnp.isnan(values)
        histogram = (
            jnp.zeros(_BINS).at[below].add(counts * (below + 1 - places)).at[below + 1].add(counts * (places - below))
        )
        return jnp.asarray(kde.kl_divergence(kde.binned_density(histogram), jnp.asarray(self._reference)))

    def _quick_divergence(self, histogram: Float[np.ndarray, " bins"]) -> float:
        """`whole` with a third of the array calls, and without the kernel's tails past 8 standard deviations."""
        count, first, second = _POWERS.dot(histogram).tolist()
        variance = max((second - first * first / count) / max(count - 1, 1) * count**-0.4, 0.25)
        reach = int(8 * math.sqrt(variance)) + 1
        kernel = np.exp(_SQUARES[max(_BINS - reach, 0) : _BINS + reach + 1] * (-0.5 / variance))
        reach = len(kernel) // 2
        smooth = np.correlate(histogram, kernel, "full")[reach:-reach]
        density = np.maximum(smooth / np.add.reduce(smooth), LEAST_MASS)
        return max(float(density.dot(np.log(density) - self._log_reference)), 0.0)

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
        return histogram, self._quick_divergence(histogram), values[0]


Score: TypeAlias = LocalScore | NLLScore | KLScore
SCORES: dict[str, type[Score]] = {"local": LocalScore, "nll": NLLScore, "kl": KLScore}
