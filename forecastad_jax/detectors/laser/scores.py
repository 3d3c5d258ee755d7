"""From the surprise of each movement to one score for the workpiece: the local score, and the paper's two.

A movement's surprise is its negative log-likelihood. Each score folds the surprises into a summary of fixed size,
so one definition serves a whole track, a run of frames and a single frame.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from typing_extensions import override

import kde
from forecastad_jax.detectors.laser.densities import Surprise
from forecastad_jax.detectors.laser.runs import scan_in_runs
from forecastad_jax.training.sharding import Devices
from kde.arrays import AnyArray

Reference: TypeAlias = Mapping[str, Any]
"""The arrays in which a score keeps what normal surprises are like."""
LeavingOut: TypeAlias = Callable[[int | None], Reference]
"""From a track's position (or None) to the reference without it, so that no track is scored against itself."""

SPANS = 4.0 ** np.arange(2, 8)
"""The memories of the local score's moving averages, in frames."""
KNEE = 8.0  # nats
TAIL = 6.0  # nats: about one normal movement in a thousand has more excess
BINS = 256
_FORGIVEN = 24.0  # nats: the two wild movements around one frame that was lost or mistracked
_FORGIVEN_THROUGHOUT = 0.05  # nats a movement; the paper's normal videos differ by three times that
_LIMIT_SPREADS = 3  # between the mean normal peak and the limit
_PRIOR_MOVEMENTS = 20  # a window's mean is drawn towards the whole cycle's as by this many movements


@dataclass(frozen=True)
class Score(ABC):
    """A way to judge a workpiece by its surprises. `advance` and `verdict` define it, and are pure.

    Attributes:
        needs_whole_cycle: Whether the verdict on part of a cycle means nothing.
    """

    needs_whole_cycle: ClassVar[bool] = True

    @abstractmethod
    def learn(self, held: Sequence[Surprise], windows: int) -> LeavingOut:
        """The references, from the surprises of normal tracks under grids that never saw them."""

    @abstractmethod
    def start(self, reference: Reference) -> PyTree:
        """The summary of no frames."""

    @abstractmethod
    def advance(
        self, reference: Reference, summary: PyTree, surprise: Surprise
    ) -> tuple[PyTree, Float[Array, " frames"]]:
        """The summary after more frames, and the score of each one's movement: 0 without one."""

    @abstractmethod
    def verdict(self, reference: Reference, summary: PyTree) -> Float[Array, ""]:
        """The workpiece's score so far. Frames without a movement leave it as it is."""

    def whole(self, reference: Reference, surprise: Surprise) -> float:
        """The verdict on a whole track, computed in runs of one length."""
        return float(jax.device_get(_verdict(self, *self.summarise(reference, surprise))))

    def summarise(self, reference: Reference, surprise: Surprise) -> tuple[Reference, PyTree]:
        """The reference and the summary of a whole track, both on the devices."""
        reference = Devices.local().replicate(in_float32(reference))
        return reference, scan_in_runs(functools.partial(_summary, self, reference), self.start(reference), surprise)[0]


_summary = jax.jit(lambda score, *arguments: (score.advance(*arguments)[0], ()), static_argnums=0)
_verdict = jax.jit(lambda score, *arguments: score.verdict(*arguments), static_argnums=0)


def in_float32(reference: Reference) -> Reference:
    """A stored reference, as the pure functions take it."""
    return {name: np.asarray(values, np.float32) for name, values in reference.items()}


def _without(values: np.ndarray, position: int | None) -> np.ndarray:
    return values if position is None else np.delete(values, position, axis=0)


def _or_zero(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(jnp.isnan(values), 0, values)


def soften(nats: Float[AnyArray, "*shape"]) -> Float[Any, "*shape"]:
    """soften(x) = min(x, KNEE) + log(1 + max(x - KNEE, 0)), so that one wild movement cannot outweigh a cycle."""
    xp = nats.__array_namespace__()
    return xp.minimum(nats, KNEE) + xp.log1p(xp.maximum(nats - KNEE, 0))


def excess_surprise(reference: Reference, surprise: Surprise) -> Float[Any, "views frames"]:
    """e = soften(surprise - typical) - expected[window]: how much more than is usual at its time. NaN stays NaN."""
    xp = surprise.values.__array_namespace__()
    is_missing = xp.isnan(surprise.values)
    known = xp.where(is_missing, 0, surprise.values)  # a NaN in `soften` would reach the gradients
    excess = soften(known - reference["typical"][:, None]) - reference["expected"][:, surprise.windows]
    return xp.where(is_missing, xp.nan, excess)


def with_tail(excess: Float[AnyArray, "views frames"]) -> Float[Any, "views+1 frames"]:
    """One more row, max(e - TAIL, 0) of the last view, which a workpiece's general level leaves alone."""
    xp = excess.__array_namespace__()
    return xp.concatenate([excess, xp.maximum(excess[-1:] - TAIL, 0)])


class LocalSummary(NamedTuple):
    """The moving averages now, and the highest share of its limit that any has reached."""

    averages: Float[AnyArray, "views+1 spans"]
    peak: Float[AnyArray, ""]


@dataclass(frozen=True)
class LocalScore(Score):
    """The worst stretch: max(0, max of a[t] / limit) over frames t, views and spans. It is not in the paper.

    a[t] = a[t-1] + (e[t] - a[t-1]) / span is a moving average of the excess surprise e, which is 0 without a movement.
    The tail has averages of its own, in which a few wild movements add up. A movement's score is its highest excess.
    """

    needs_whole_cycle: ClassVar[bool] = False

    @override
    def learn(self, held: Sequence[Surprise], windows: int) -> LeavingOut:
        typical = np.median([np.nanmedian(each.values, axis=1) for each in held], axis=0)
        expected = learn_means([each._replace(values=soften(each.values - typical[:, None])) for each in held], windows)

        def usual(position: int | None) -> Reference:
            return {"typical": typical, "expected": expected(position)}

        limits = learn_limits(track_averages(usual(track), surprise) for track, surprise in enumerate(held))
        forgiven = _FORGIVEN / SPANS + _FORGIVEN_THROUGHOUT * reached(held)
        return lambda position: {**usual(position), "limits": limits(position) + forgiven[None]}

    @override
    def start(self, reference: Reference) -> LocalSummary:
        return LocalSummary(np.zeros(reference["limits"].shape, np.float32), np.zeros((), np.float32))

    @override
    def advance(
        self, reference: Reference, summary: LocalSummary, surprise: Surprise
    ) -> tuple[LocalSummary, Float[Array, " frames"]]:
        excess = _or_zero(excess_surprise(reference, surprise))
        latest, averages = moving_averages(summary.averages, with_tail(excess))
        peak = (averages.max(axis=2) / reference["limits"]).max()
        return LocalSummary(latest, jnp.maximum(summary.peak, peak)), excess.max(axis=0)

    @override
    def verdict(self, reference: Reference, summary: LocalSummary) -> Float[Array, ""]:
        return jnp.asarray(summary.peak)


@jax.jit
def moving_averages(
    before: Float[Array, "rows spans"], values: Float[Array, "rows frames"]
) -> tuple[Float[Array, "rows spans"], Float[Array, "rows spans frames"]]:
    """The averages after the last frame, and after each. NaN counts as 0."""
    rates = (1 / SPANS[None]).astype(np.float32)

    def update(averages: Array, newest: Array) -> tuple[Array, Array]:
        averages += rates * (newest[:, None] - averages)
        return averages, averages

    latest, each = lax.scan(update, before, _or_zero(values).T)
    return latest, jnp.moveaxis(each, 0, -1)


def averages_along(values: Float[np.ndarray, "rows frames"]) -> Float[np.ndarray, "rows spans frames"]:
    """`moving_averages` along a whole track, from the host."""
    return scan_in_runs(moving_averages, np.zeros((len(values), len(SPANS)), np.float32), values)[1]


def track_averages(reference: Reference, surprise: Surprise) -> Float[np.ndarray, "views+1 spans frames"]:
    """Those of the local score."""
    return averages_along(with_tail(excess_surprise(reference, surprise)))


def reached(held: Sequence[Surprise]) -> Float[np.ndarray, " spans"]:
    """The share of a lasting change that each moving average has reached by the end of a usual track."""
    return 1 - (1 - 1 / SPANS) ** np.median([len(each.windows) for each in held])


def learn_means(held: Sequence[Surprise], windows: int) -> Callable[[int | None], Float[np.ndarray, "rows windows"]]:
    """From a track's position (or None) to the other tracks' mean of each row in each window."""
    sums, counts = np.zeros((2, len(held), len(held[0].values), windows))
    for track, each in enumerate(held):
        for row, values in enumerate(each.values):
            seen = ~np.isnan(values)
            sums[track, row] = np.bincount(each.windows[seen], values[seen], windows)
            counts[track, row] = np.bincount(each.windows[seen], minlength=windows)

    def means(position: int | None) -> np.ndarray:
        total, count = _without(sums, position).sum(axis=0), _without(counts, position).sum(axis=0)
        overall = total.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True)
        return (total + _PRIOR_MOVEMENTS * overall) / (count + _PRIOR_MOVEMENTS)

    return means


def learn_limits(
    averages: Iterable[Float[np.ndarray, "rows spans frames"]], spreads: float = _LIMIT_SPREADS
) -> Callable[[int | None], Float[np.ndarray, "rows spans"]]:
    """From a track's position (or None) to the mean of the other tracks' peaks, plus so many spreads."""
    measured = [(np.maximum(each.max(axis=2), 0), (each**2).mean(axis=2)) for each in averages]
    peaks, squares = np.array(measured, np.float64).swapaxes(0, 1)

    def limits(position: int | None) -> np.ndarray:
        # A few peaks say little about their own spread; the variation along the cycles steadies it.
        spread = np.sqrt(_without(peaks, position).var(axis=0) + _without(squares, position).mean(axis=0))
        return _without(peaks, position).mean(axis=0) + spreads * spread

    return limits


@dataclass(frozen=True)
class NLLScore(Score):
    """-sum_t log p[t] over all movements: the log-likelihood evaluation of Atienza et al. (2016), section 3.

    It grows with the number of movements. A movement's score is its own term.
    """

    @override
    def learn(self, held: Sequence[Surprise], windows: int) -> LeavingOut:
        return lambda position: {}

    @override
    def start(self, reference: Reference) -> Float[np.ndarray, ""]:
        return np.zeros((), np.float32)

    @override
    def advance(
        self, reference: Reference, summary: Float[Array, ""], surprise: Surprise
    ) -> tuple[Float[Array, ""], Float[Array, " frames"]]:
        terms = _or_zero(surprise.values[0])
        return summary + terms.sum(), terms

    @override
    def verdict(self, reference: Reference, summary: Float[Array, ""]) -> Float[Array, ""]:
        return summary


@dataclass(frozen=True)
class KLScore(Score):
    """KL(P || Q): the log-likelihood distribution of Atienza et al. (2016), section 3.

    P is a KDE of the track's surprises, and Q the mean such KDE of normal tracks. A movement's score is its surprise.
    Unlike in the paper, the surprises are binned first, so that a stream needs no more memory as it goes on, and
    the last bin holds the wildest, one of which would otherwise set the bandwidth.

    Attributes:
        reference_first: Take KL(Q || P) instead, as in the authors' later code. The paper does not say.
    """

    reference_first: bool = False

    @override
    def learn(self, held: Sequence[Surprise], windows: int) -> LeavingOut:
        low, high = np.median([np.nanquantile(each.values[0], [0.001, 0.99]) for each in held], axis=0)
        reach = max(high - low, 1e-3)
        bins = np.array([low - 0.5 * reach, 4 * reach / BINS])  # lowest and width, with room on both sides
        blank = {"bins": bins, "reference": np.zeros(BINS)}
        histograms = jax.device_get([self.summarise(blank, each)[1] for each in held])
        densities = np.array([kde.binned_density(histogram.astype(float)) for histogram in histograms])
        return lambda position: {"bins": bins, "reference": _without(densities, position).mean(axis=0)}

    @override
    def start(self, reference: Reference) -> Float[np.ndarray, " bins"]:
        return np.zeros(BINS, np.float32)

    @override
    def advance(
        self, reference: Reference, summary: Float[Array, " bins"], surprise: Surprise
    ) -> tuple[Float[Array, " bins"], Float[Array, " frames"]]:
        lowest, width = reference["bins"]
        moved, values = ~jnp.isnan(surprise.values[0]), _or_zero(surprise.values[0])
        # A value is shared between the two bins around it, which is also what gives the score a gradient.
        places = (values.clip(lowest, lowest + (BINS - 1) * width) - lowest) / width
        below = jnp.minimum(places.astype(jnp.int32), BINS - 2)
        shares = jnp.where(moved[None], jnp.stack([below + 1 - places, places - below]), 0)
        return summary + jnp.zeros_like(summary).at[jnp.stack([below, below + 1])].add(shares), values

    @override
    def verdict(self, reference: Reference, summary: Float[Array, " bins"]) -> Float[Array, ""]:
        return jnp.where(summary.any(), self.divergence(kde.binned_density(summary), reference["reference"]), 0)

    def divergence(self, density: Float[AnyArray, " places"], reference: Float[AnyArray, " places"]) -> Float[Any, ""]:
        """That between a track's density and the normal one, in this score's direction."""
        return kde.kl_divergence(reference, density) if self.reference_first else kde.kl_divergence(density, reference)


SCORES = ("local", "kl", "nll")


def score_named(name: str, reference_first: bool) -> Score:
    """One of `SCORES`."""
    return {"local": LocalScore(), "kl": KLScore(reference_first), "nll": NLLScore()}[name]
