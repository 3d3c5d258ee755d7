"""Signs: linear functions of an item's profile, each of which watches one place for change.

A detector's score adds everything up, so under drift a new fault is lost in the sum. A sign belongs to one channel,
point or block, and has a baseline of its own. The functions here take NumPy and JAX arrays alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int, Real
from typing_extensions import override

from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.monitoring.layout import ProfileLayout
from forecastad_jax.detectors.precise import Precise, precise

Params = dict[str, Any]

_WILD = 1e4  # standard deviations; keeps squares well within float32
_FLAT = 1e-3  # of its level: the scale of a column that never moved
_LAG_RIDGE, _RELATION_RIDGE = 0.01, 0.02  # of the variance, added to regressions
_EXPLAINED = 10  # a relation counts if it leaves less than one part in this many of a channel's variance
_MOST_COMPONENTS = 24


def fit_units(profiles: Real[np.ndarray, "items profile"]) -> Params:
    """Each column's mean, as two float32 parts, and its standard deviation."""
    mean, deviation = profiles.mean(0, dtype=np.float64), profiles.std(0, dtype=np.float64)
    is_flat = deviation <= 1e-12 * np.abs(mean)
    scale = np.where(is_flat, _FLAT * np.where(mean == 0, 1, np.abs(mean)), deviation)
    return precise(mean)._asdict() | {"scale": scale.clip(1e-30, 1e30).astype(np.float32)}


def standardise(units: Params, profiles: Precise | Real[Any, "items profile"]) -> Float[Any, "items profile"]:
    """z = (x - mean) / deviation, within +-1e4."""
    profiles = precise(profiles)
    xp = profiles.high.__array_namespace__()
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = (profiles.high - units["high"][None]) + (profiles.low - units["low"][None])
        return xp.nan_to_num(offsets / units["scale"][None], nan=_WILD).clip(-_WILD, _WILD)


def product(left: SameArray, right: Any) -> SameArray:
    """left @ right, in full precision on any device."""
    return left @ right if isinstance(left, np.ndarray) else left.dot(right, precision="highest")


@dataclass(frozen=True)
class Signs(ABC):
    """From standardised profiles to signs. The first signs are the profile's own columns, or what is left of them."""

    lags: ClassVar[int]
    """How many earlier items a sign looks at."""
    raise_alarms: ClassVar[bool]
    """Whether a sign outside its training range is an alarm by itself, whatever the detector's score."""

    @abstractmethod
    def fit(self, stretches: Sequence[Float[np.ndarray, "items profile"]]) -> Params:
        """Learn from unbroken stretches of normal items."""

    @abstractmethod
    def __call__(
        self, params: Params, rows: Float[SameArray, "lags_and_items profile"], seen: Int[SameArray, " items"]
    ) -> Float[SameArray, "items signs"]:
        """The signs of the `rows` after the first `lags`. `seen` counts the real items before each."""

    @abstractmethod
    def profiles(self, params: Params, signs: Float[np.ndarray, "items signs"]) -> Float[np.ndarray, "items profile"]:
        """The standardised profiles that have these signs."""

    @abstractmethod
    def columns(self, params: Params) -> Int[np.ndarray, " signs"]:
        """The profile's column that each sign is about, or -1 for one about the whole item."""

    @abstractmethod
    def touched_by(self, params: Params, channels: Bool[np.ndarray, "items channels"]) -> Bool[np.ndarray, "items _"]:
        """The signs that a broken channel disturbs."""

    def of_stretch(self, params: Params, rows: Float[np.ndarray, "items profile"]) -> Float[np.ndarray, "items signs"]:
        """The signs of items that have no past."""
        return self(params, np.pad(rows, ((self.lags, 0), (0, 0))), np.arange(len(rows)))


@dataclass(frozen=True)
class SeriesSigns(Signs):
    """Three signs for each channel c of a signal z.

    level       z[t, c]
    innovation  z[t, c] - z[t-1, c] - sum_k a[k, c] (z[t-k, c] - z[t-1, c]), the error of an autoregression that no
                offset disturbs
    relation    z[t, c] less its regression on the other channels, or 0 if they do not explain it
    """

    lags = 8
    raise_alarms = True

    @override
    def fit(self, stretches: Sequence[Float[np.ndarray, "items profile"]]) -> Params:
        rows = np.concatenate(stretches).astype(np.float64)
        channels = range(rows.shape[1])
        taps = np.stack([self._fit_taps([stretch[:, channel] for stretch in stretches]) for channel in channels], 1)
        covariance = np.atleast_2d(np.cov(rows.T, bias=True))
        precision = np.linalg.inv(covariance + _RELATION_RIDGE * np.eye(len(covariance)))
        is_explained = covariance.diagonal() * precision.diagonal() > _EXPLAINED
        relations = is_explained[None] * precision / precision.diagonal()[None]
        return {"taps": taps.astype(np.float32), "relations": relations.astype(np.float32)}

    def _fit_taps(self, stretches: Sequence[Float[np.ndarray, " items"]]) -> Float[np.ndarray, " taps"]:
        """The innovation's weights on a row and on the `lags` before it, oldest first. They sum to 0."""
        usable = [stretch.astype(np.float64) for stretch in stretches if len(stretch) > self.lags]
        views = [np.lib.stride_tricks.sliding_window_view(stretch, self.lags + 1) for stretch in usable]
        windows = np.concatenate([np.zeros((1, self.lags + 1)), *views])
        older, change = windows[:, :-2] - windows[:, -2:-1], windows[:, -1] - windows[:, -2]
        gram = older.T @ older
        ridge = _LAG_RIDGE * gram.diagonal().mean() + 1e-6
        weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), older.T @ change)
        return np.concatenate([-weights, [weights.sum() - 1, 1]])

    @override
    def __call__(
        self, params: Params, rows: Float[SameArray, "lags_and_items profile"], seen: Int[SameArray, " items"]
    ) -> Float[SameArray, "items signs"]:
        xp, levels = rows.__array_namespace__(), rows[self.lags :]
        innovations = sum(params["taps"][None, lag] * rows[lag : lag + len(levels)] for lag in range(self.lags + 1))
        innovations = xp.where(seen[:, None] >= self.lags, innovations, 0)
        return xp.concat([levels, innovations, product(levels, params["relations"])], axis=1)

    @override
    def profiles(self, params: Params, signs: Float[np.ndarray, "items signs"]) -> Float[np.ndarray, "items profile"]:
        return signs[:, : len(params["relations"])]

    @override
    def columns(self, params: Params) -> Int[np.ndarray, " signs"]:
        return np.tile(np.arange(len(params["relations"])), 3)

    @override
    def touched_by(self, params: Params, channels: Bool[np.ndarray, "items channels"]) -> Bool[np.ndarray, "items _"]:
        return np.hstack([channels, channels, channels @ (params["relations"] != 0)])


@dataclass(frozen=True)
class PatternSigns(Signs):
    """Principal components of items that are scored as a whole, such as cycles and frames.

    With an orthonormal basis B of the leading components, the signs are the remainder z - z B B^T and the code z B,
    each divided by its standard deviation in training.
    """

    lags = 0
    raise_alarms = False
    most_components: int = _MOST_COMPONENTS

    @override
    def fit(self, stretches: Sequence[Float[np.ndarray, "items profile"]]) -> Params:
        from sklearn.utils.extmath import randomized_svd

        rows = np.concatenate(stretches)
        mean, count = rows.mean(0), min(self.most_components, len(rows) // 8, rows.shape[1] // 3)
        basis = np.zeros((rows.shape[1], 1), np.float32)  # a saved model can hold no empty array
        if count:
            basis = randomized_svd(rows - mean, count, n_iter=3, random_state=0)[2].T  # 2 would not normalise
        params = {"mean": mean, "basis": basis, "spread": np.ones(sum(basis.shape), np.float32)}
        variance = self.of_stretch(params, rows).var(0)
        prior = np.median(variance[: rows.shape[1]]) * min(1.0, 20 / len(rows))  # few items may agree by chance
        return params | {"spread": np.sqrt(variance + prior + _FLAT**2).astype(np.float32)}

    @override
    def __call__(
        self, params: Params, rows: Float[SameArray, "lags_and_items profile"], seen: Int[SameArray, " items"]
    ) -> Float[SameArray, "items signs"]:
        centred = rows - params["mean"][None]
        codes = product(centred, params["basis"])
        remainders = centred - product(codes, params["basis"].T)
        return rows.__array_namespace__().concat([remainders, codes], axis=1) / params["spread"][None]

    @override
    def profiles(self, params: Params, signs: Float[np.ndarray, "items signs"]) -> Float[np.ndarray, "items profile"]:
        parts, columns = signs * params["spread"][None], len(params["mean"])
        return parts[:, :columns] + parts[:, columns:] @ params["basis"].T

    @override
    def columns(self, params: Params) -> Int[np.ndarray, " signs"]:
        columns, components = params["basis"].shape
        return np.concatenate([np.arange(columns), np.full(components, -1)])

    @override
    def touched_by(self, params: Params, channels: Bool[np.ndarray, "items channels"]) -> Bool[np.ndarray, "items _"]:
        return np.broadcast_to(channels.any(1, keepdims=True), (len(channels), len(params["spread"])))


def signs_for(layout: ProfileLayout) -> Signs:
    """The signs that suit a detector's items."""
    if layout.is_steep:  # a component of few items would spread one column's drift over all the signs
        return PatternSigns(most_components=0)
    return SeriesSigns() if layout.is_series else PatternSigns()
