"""From cycles of any length and unit to standardised vectors of one size.

The host picks the points and takes out each channel's level and scale, in float64, so that a large offset costs no
precision. The rest is a pure function that runs inside the scoring kernel.
"""

import functools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real

from forecastad_jax.errors import InputError
from forecastad_jax.training.batching import map_batches

log = logging.getLogger(__name__)

Cycles = Real[np.ndarray, "cycles length channels"]
Inputs = Float[np.ndarray, "cycles inputs"]
Features = Float[np.ndarray, "cycles dimension"]
Scaling = dict[str, Any]
AnyArray = TypeVar("AnyArray", np.ndarray, Array)  # on the host, or traced for `export`

BATCH = 512
_FINEST = 1e-4  # of a channel's spread: detail below this is not modelled
_FINEST_LOG = 0.01  # the same for a log-amplitude or a log-duration
_VALUES_FOR_RESOLUTION = 100_000


@dataclass(frozen=True)
class Preprocessing:
    """The choices made from the settings and the training cycles' shapes.

    Attributes:
        points: The time points taken from each cycle.
        step: The distance between two of them.
        crop_at: "start" or "middle"; None takes the whole cycle, stretched if lengths vary.
        length: The length of every training cycle, or None where they differ. The duration is then a feature.
        pool: How many neighbouring points, or frequencies, are averaged into one.
    """

    channels: int
    points: int
    step: int
    crop_at: str | None
    length: int | None
    spectrum: bool
    pool: int

    @classmethod
    def choose(cls, config: Mapping[str, Any], lengths: Sequence[int], channels: int) -> Self:
        """Follow the settings as far as the cycles are long enough for them."""
        spectrum, step, crop = config["features"] == "spectrum", config["subsample"], config["crop"]
        length, usual = (lengths[0] if len(set(lengths)) == 1 else None), int(np.median(lengths))
        short = math.ceil(int(np.quantile(lengths, 0.1)) / step)
        if crop is None and spectrum and length is None:  # stretching would move the frequencies
            crop = math.ceil(min(lengths) / step)
        elif crop is not None and (crop - 1) * step >= usual:
            step, crop = max(1, usual // crop), min(crop, usual)
            log.info("The cycles have only %d points, so %d are taken, %d apart.", usual, crop, step)
        elif crop is None and length is None:
            log.info("The cycles differ in length, so each is stretched to %d points and its duration kept.", short)
        points = crop or short
        if points < (4 if spectrum else 1):
            raise InputError(f"A spectrum needs at least 4 points a cycle, not {points}; lower `subsample`.")
        positions = points // 2 if spectrum else points
        pool = math.ceil(positions / max(1, (config["max_values"] or positions * channels) // channels))
        if pool > 1:
            log.info("Every %d neighbouring values are averaged, to stay within `max_values`.", pool)
        return cls(channels, points, step, config["crop_at"] if crop else None, length, spectrum, pool)

    @property
    def durations(self) -> int:
        """1 if the first feature is the log-duration, or else 0."""
        return int(self.length is None)

    @property
    def positions(self) -> int:
        """The time points or frequencies among the features."""
        return math.ceil((self.points // 2 if self.spectrum else self.points) / self.pool)

    @property
    def dimension(self) -> int:
        """The number of features."""
        return self.durations + self.positions * self.channels

    @property
    def _span(self) -> int:
        return (self.points - 1) * self.step + 1

    def require_length(self, length: int, name: str) -> None:
        """A model that saw one length only refuses cycles that it cannot cut to that."""
        if self.length is not None and (length < self._span if self.crop_at else length != self.length):
            raise InputError(
                f"{name}: a cycle has {length} points, and the model's have {self.length}; check --layout and "
                "--columns, or train on cycles of the lengths that occur."
            )

    def places(self, length: int) -> Float[np.ndarray, " points"]:
        """Where the points lie in a cycle of this length. Past its end, the last value is held."""
        if self.crop_at is None and self.length is None:
            return np.linspace(0, length - 1, self.points)
        spare = max(0, math.ceil(length / self.step) - self.points)
        first = spare // 2 if self.crop_at == "middle" else 0
        return np.minimum((first + np.arange(self.points)) * self.step, length - 1.0)

    def groups(self) -> Int[np.ndarray, "positions pool"]:
        """The points or frequencies that are averaged into each position."""
        last = (self.points // 2 if self.spectrum else self.points) - 1
        return np.minimum(np.arange(self.positions * self.pool), last).reshape(-1, self.pool)

    def known(self, steps: Int[AnyArray, " windows"], window: int) -> Int[AnyArray, " windows"]:
        """How many leading features are settled in the windows that end at these steps of a series."""
        xp, places = steps.__array_namespace__(), self.places(window).astype(np.int32)
        ends = np.full(self.positions, places[-1]) if self.spectrum else places[self.groups()[:, -1]]
        return (xp.sum(steps[:, None] >= ends[None], axis=1) * self.channels).astype(np.int32)

    def select(self, cycles: Real[AnyArray, "cycles length channels"]) -> Float[AnyArray, "cycles inputs"]:
        """Each cycle's duration, if it is a feature, and its chosen points, still in their own units."""
        xp, (count, length, _) = cycles.__array_namespace__(), cycles.shape
        before, share = np.divmod(self.places(length), 1)
        chosen = cycles[:, before.astype(int)].astype(float)
        if share.any():
            following = cycles[:, np.minimum(before.astype(int) + 1, length - 1)]
            chosen = chosen * (1 - share[None, :, None]) + following * share[None, :, None]
        duration = math.log((min(length, self._span) if self.crop_at else length) / self._span)
        return xp.hstack([xp.full((count, self.durations), duration), chosen.reshape(count, -1)])

    def normalise(
        self, scaling: Scaling, selected: Float[AnyArray, "cycles inputs"]
    ) -> Float[AnyArray, "cycles inputs"]:
        """What the kernels take: float32, with each channel's level and spread taken out."""
        level = np.pad(np.tile(scaling["level"], self.points), (self.durations, 0))[None]
        spread = np.pad(np.tile(scaling["spread"], self.points), (self.durations, 0), constant_values=1)[None]
        rounded = level.astype(selected.dtype)  # an exported model has float32 only, so the level goes in two parts
        with np.errstate(over="ignore"):
            return ((selected - rounded - (level - rounded)) / spread).clip(-1e30, 1e30).astype(np.float32)

    def features(self, scaling: Scaling, inputs: Float[Array, "cycles inputs"]) -> Float[Array, "cycles dimension"]:
        """The standardised features, ordered by time or frequency and then by channel."""
        values = inputs[:, self.durations :].reshape(inputs.shape[0], self.points, self.channels)
        if self.spectrum:
            taper = np.hanning(self.points).astype(np.float32)
            amplitudes = jnp.abs(jnp.fft.rfft((values - values.mean(1, keepdims=True)) * taper[None, :, None], axis=1))
            values = jnp.log(amplitudes[:, 1:] + scaling["resolution"][None, None] * np.linalg.norm(taper))
        if self.pool > 1:
            values = values[:, self.groups()].mean(2)
        flat = jnp.hstack([inputs[:, : self.durations], values.reshape(inputs.shape[0], -1)])
        return (flat - scaling["mean"][None]) / scaling["scale"][None]

    def restore(self, scaling: Scaling, features: Features) -> Float[np.ndarray, "cycles positions channels"]:
        """Features in the channels' own units, or as log-amplitudes, without the duration."""
        scaling = jax.device_get(scaling)
        flat = features.astype(np.float64) * scaling["scale"] + scaling["mean"]
        values = flat[:, self.durations :].reshape(len(features), self.positions, self.channels)
        return values + np.log(scaling["spread"]) if self.spectrum else values * scaling["spread"] + scaling["level"]

    def fit(self, selected: Inputs) -> tuple[Scaling, Features, Float[np.ndarray, " dimension"]]:
        """The scaling, the training features, and the size of the sensors' steps in each feature's units."""
        values = selected[:, self.durations :].reshape(-1, self.channels)
        with np.errstate(over="ignore", invalid="ignore"):
            level, spread = values.mean(0), values.std(0)
        if not np.isfinite(spread).all():
            raise InputError("The training data holds values too large to standardise; remove the cycles with them.")
        spread = np.where(np.ptp(values, axis=0) > 0, spread, np.where(level, np.abs(level) / 100, 1))
        resolution = np.maximum([_rounding_error(channel) for channel in values.T] / spread, _FINEST)
        scaling = {"level": level, "spread": spread, "resolution": resolution.astype(np.float32)}
        plain = {**scaling, "mean": np.zeros(self.dimension, np.float32), "scale": np.ones(self.dimension, np.float32)}
        kernel = functools.partial(_features, self, jax.device_put(on_device(plain)))
        features = map_batches(kernel, lambda rows: self.normalise(scaling, selected[rows]), len(selected), BATCH)
        finest = np.full(self.channels, _FINEST_LOG) if self.spectrum else resolution / math.sqrt(self.pool)
        finest = np.pad(np.tile(finest, self.positions), (self.durations, 0), constant_values=_FINEST_LOG)
        mean = features.mean(0, dtype=np.float64).astype(np.float32)
        scale = np.hypot(features.std(0, dtype=np.float64), finest).astype(np.float32)
        return {**scaling, "mean": mean, "scale": scale}, (features - mean) / scale, finest / scale

    def transform(self, scaling: Scaling, inputs: Float[Array, "cycles inputs"]) -> Float[Array, "cycles dimension"]:
        """`features`, compiled on its own."""
        return _features(self, on_device(scaling), inputs)


_features = jax.jit(Preprocessing.features, static_argnums=0)


def on_device(scaling: Scaling) -> Scaling:
    """The part of the scaling that `features` needs."""
    return {name: scaling[name] for name in ("resolution", "mean", "scale")}


def _rounding_error(values: Float[np.ndarray, " values"]) -> float:
    """The standard deviation of rounding to the usual gap between distinct values: about 0 unless quantised."""
    if len(values) > _VALUES_FOR_RESOLUTION:
        values = np.random.default_rng(0).choice(values, _VALUES_FOR_RESOLUTION)
    gaps = np.diff(np.unique(values))
    return float(np.median(gaps)) / math.sqrt(12) if len(gaps) else 0.0
