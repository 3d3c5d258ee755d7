"""From cycles of any length and unit to standardised vectors of one size.

A cycle's points are selected, then normalised by each channel's level and spread, and then turned into features. The
level is taken out in double precision, so that a large offset costs no detail.
"""

import functools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real

from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.cycles.padding import unpadded_lengths
from forecastad_jax.errors import InputError
from forecastad_jax.training.batching import map_batches

log = logging.getLogger(__name__)

Cycles = Real[np.ndarray, "cycles length channels"]
Inputs = Float[np.ndarray, "cycles inputs"]
Features = Float[np.ndarray, "cycles dimension"]
Scaling = dict[str, Any]

BATCH = 512
LARGEST_INPUT = 1e30  # a normalised value is cut off here, so that it stays finite in float32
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
        unpadded: The usual length of a cycle without its padding, if that is cut off; or else None.
    """

    channels: int
    points: int
    step: int
    crop_at: str | None
    length: int | None
    spectrum: bool
    pool: int
    unpadded: int | None = None

    @classmethod
    def choose(cls, config: Mapping[str, Any], lengths: Sequence[int], channels: int, is_padded: bool = False) -> Self:
        """Follow the settings as far as the cycles are long enough for them. The `lengths` are without padding."""
        spectrum, step, crop = config["features"] == "spectrum", config["subsample"], config["crop"]
        length, usual = (lengths[0] if len(set(lengths)) == 1 and not is_padded else None), int(np.median(lengths))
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
        return cls(
            channels,
            points,
            step,
            config["crop_at"] if crop else None,
            length,
            spectrum,
            pool,
            usual if is_padded else None,
        )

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

    def is_one_cycle(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape is (length[, channels]), and not (cycles, length[, channels])."""
        if len(shape) != 2:
            return len(shape) == 1
        return self.channels > 1 or (shape[1] == 1 and self.length != 1)

    def takes(self, length: int) -> bool:
        """Whether a cycle may be this long. A model that saw one length only takes what it can cut to that."""
        if self.length is None:
            return True
        return length >= self._span if self.crop_at else length == self.length

    def require_length(self, length: int, name: str) -> None:
        """Refuse a length that the model does not take."""
        if not self.takes(length):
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

    def known(self, steps: Int[SameArray, " windows"], window: int) -> Int[SameArray, " windows"]:
        """How many leading features are settled in the windows that end at these steps of a series."""
        xp, places = steps.__array_namespace__(), self.places(window).astype(np.int32)
        ends = np.full(self.positions, places[-1]) if self.spectrum else places[self.groups()[:, -1]]
        return (xp.sum(steps[:, None] >= ends[None], axis=1) * self.channels).astype(np.int32)

    def select(self, cycles: Real[SameArray, "cycles length channels"]) -> Float[SameArray, "cycles inputs"]:
        """Each cycle's log-duration, if it is a feature, and its chosen points, interpolated if it is stretched."""
        if self.unpadded:
            return self._select_unpadded(cycles)
        xp, (count, length, _) = cycles.__array_namespace__(), cycles.shape
        before, share = np.divmod(self.places(length), 1)
        chosen = cycles[:, before.astype(int)].astype(float)
        if share.any():
            following = cycles[:, np.minimum(before.astype(int) + 1, length - 1)]
            chosen = chosen * (1 - share[None, :, None]) + following * share[None, :, None]
        duration = math.log((min(length, self._span) if self.crop_at else length) / self._span)
        return xp.hstack([xp.full((count, self.durations), duration), chosen.reshape(count, -1)])

    def _select_unpadded(self, cycles: Real[SameArray, "cycles length channels"]) -> Float[SameArray, "cycles inputs"]:
        """As for stretched cycles, but each has a length of its own."""
        xp, lengths = cycles.__array_namespace__(), unpadded_lengths(cycles)[:, None]
        last = max(self.points - 1, 1)
        before, remainder = xp.divmod(xp.arange(self.points)[None] * (lengths - 1), last)  # whole numbers, so exact
        chosen, following = (
            xp.take_along_axis(cycles, xp.minimum(places, lengths - 1)[:, :, None], axis=1).astype(float)
            for places in (before, before + 1)
        )
        share = remainder[:, :, None] / last
        stretched = chosen * (1 - share) + following * share
        return xp.hstack([xp.log(lengths / self._span), stretched.reshape(cycles.shape[0], -1)])

    def normalise(self, scaling: Scaling, selected: Inputs) -> Inputs:
        """(x - level) / spread for each channel, on the host: computed in float64, and returned as float32."""
        level = np.pad(np.tile(scaling["level"], self.points), (self.durations, 0))[None]
        spread = np.pad(np.tile(scaling["spread"], self.points), (self.durations, 0), constant_values=1)[None]
        with np.errstate(over="ignore"):
            return ((selected - level) / spread).clip(-LARGEST_INPUT, LARGEST_INPUT).astype(np.float32)

    def features(self, scaling: Scaling, inputs: Float[Array, "cycles inputs"]) -> Float[Array, "cycles dimension"]:
        """(v - mean) / scale, where v is the log-duration if any, then the pooled values or their `_log_spectrum`.

        They are ordered by time or frequency, and then by channel.
        """
        values = inputs[:, self.durations :].reshape(inputs.shape[0], self.points, self.channels)
        if self.spectrum:
            values = _log_spectrum(values, scaling["resolution"])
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
        scaling = _channel_scaling(selected[:, self.durations :].reshape(-1, self.channels))
        resolution = scaling["resolution"]
        scaling["resolution"] = resolution.astype(np.float32)
        unscaled = {"mean": np.zeros(self.dimension, np.float32), "scale": np.ones(self.dimension, np.float32)}
        kernel = functools.partial(_features, self, jax.device_put({**unscaled, "resolution": scaling["resolution"]}))
        features = map_batches(kernel, lambda rows: self.normalise(scaling, selected[rows]), len(selected), BATCH)

        finest = np.full(self.channels, _FINEST_LOG) if self.spectrum else resolution / math.sqrt(self.pool)
        finest = np.pad(np.tile(finest, self.positions), (self.durations, 0), constant_values=_FINEST_LOG)
        mean = features.mean(0, dtype=np.float64).astype(np.float32)
        scale = np.hypot(features.std(0, dtype=np.float64), finest).astype(np.float32)
        return {**scaling, "mean": mean, "scale": scale}, (features - mean) / scale, finest / scale


_features = jax.jit(Preprocessing.features, static_argnums=0)


def window_steps(ends: Int[SameArray, " windows"], window: int) -> Int[SameArray, "windows window"]:
    """The steps of the windows that end at `ends`. One that is not full yet holds its last step."""
    xp = ends.__array_namespace__()
    return xp.minimum(xp.maximum(ends - window + 1, 0)[:, None] + xp.arange(window)[None], ends[:, None])


def _log_spectrum(
    values: Float[Array, "cycles points channels"], resolution: Float[Array, " channels"]
) -> Float[Array, "cycles frequencies channels"]:
    """log(|DFT(w (x - mean x))| + resolution |w|) above frequency 0, for a Hann window w.

    The second term is the amplitude of the sensor's rounding noise, which keeps a silent frequency finite.
    """
    taper = np.hanning(values.shape[1]).astype(np.float32)
    amplitudes = jnp.abs(jnp.fft.rfft((values - values.mean(1, keepdims=True)) * taper[None, :, None], axis=1))
    return jnp.log(amplitudes[:, 1:] + resolution[None, None] * np.linalg.norm(taper))


def _channel_scaling(values: Float[np.ndarray, "values channels"]) -> Scaling:
    """Each channel's level and spread, and its resolution as a share of the spread."""
    with np.errstate(over="ignore", invalid="ignore"):
        level, spread = values.mean(0), values.std(0)
    if not np.isfinite(spread).all():
        raise InputError("The training data holds values too large to standardise; remove the cycles with them.")
    spread_if_constant = np.where(level, np.abs(level) / 100, 1)
    spread = np.where(np.ptp(values, axis=0) > 0, spread, spread_if_constant)
    resolution = np.maximum([_rounding_error(channel) for channel in values.T] / spread, _FINEST)
    return {"level": level, "spread": spread, "resolution": resolution}


def _rounding_error(values: Float[np.ndarray, " values"]) -> float:
    """The standard deviation of rounding to the usual gap between distinct values: about 0 unless quantised."""
    if len(values) > _VALUES_FOR_RESOLUTION:
        values = np.random.default_rng(0).choice(values, _VALUES_FOR_RESOLUTION)
    gaps = np.diff(np.unique(values))
    return float(np.median(gaps)) / math.sqrt(12) if len(gaps) else 0.0
