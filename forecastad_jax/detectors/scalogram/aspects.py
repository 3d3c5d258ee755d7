"""The default method: five aspects of each channel's window, each measured against what normal windows show.

One small autoencoder sees the channels one at a time, so a wild channel cannot spoil the reconstruction of the others.
The score is the root of the summed squares of the aspects' standard scores, which makes each square its share of blame.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from forecastad_jax.detectors.scalogram.memory import independent_share
from forecastad_jax.detectors.scalogram.method import Inspection, Method, Values, batch_size, initial_weights
from forecastad_jax.detectors.scalogram.windows import Parts
from forecastad_jax.nn.scalogram import ScalogramAutoencoder
from forecastad_jax.nn.wavelets import Transform, ricker_transform
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Examples, Schedule, Trainer

_HIGHEST = jax.lax.Precision.HIGHEST
_SCALES, _COLUMNS = 8, 16
_REMEMBERED = 1024  # normal windows that `novelty` compares with
_LEVEL_LEFT = 0.25  # of its variance, where the other channels count as explaining a level
_LIMIT = 1e4  # standard deviations; keeps fourth powers within float32
_QUIET = 0.25  # added to relative amplitudes, so that the logarithm of silence is finite
# The least spreads, which keep rounding errors from counting in a flat or noise-free channel.
_LEAST_SIGNAL, _LEAST_LEVEL, _LEAST_SPREAD = 1e-3, 1e-2, 5e-2


class _Bands(NamedTuple):
    """A window taken apart: its mean, and for each column the rest's mean, coefficients and their root mean square."""

    level: Float[Values, "batch channels"]
    outline: Float[Values, "batch channels columns"]
    signed: Float[Values, "batch channels scales columns"]
    envelope: Float[Values, "batch channels scales columns"]


@dataclass(frozen=True)
class Aspects(Method):
    """Images of a fixed size whatever the window, with each scale standardised on the training data."""

    aspects = ("level", "amplitude", "shape", "relation", "novelty")
    planes = ("scalogram", "log envelope")

    def _divisible(self, side: int) -> int:
        cell = self.network.kernel_size**2
        return math.ceil(side / cell) * cell

    @property
    def window_multiple(self) -> int:
        """The image's columns."""
        return self._divisible(_COLUMNS)

    @functools.cached_property
    def transform(self) -> Transform:
        """From the fastest wiggle to about one swing a window. Not pooled, as that would average the envelope away."""
        return ricker_transform(self.window, np.geomspace(0.6, self.window / 6, self._divisible(_SCALES)).tolist())

    def prepare(
        self, units: PyTree, windows: Float[Values, "batch channels window"]
    ) -> Float[Values, "batch channels window"]:
        """In standard deviations of the training data. A window is never scaled by its own statistics."""
        with np.errstate(over="ignore"):
            return ((windows - units["mean"]) / units["deviation"]).clip(-_LIMIT, _LIMIT).astype(np.float32)

    def fit(self, parts: Parts, trainer: Trainer, schedule: Schedule) -> dict[str, Any]:
        """Train the autoencoder on a sample of windows, then note what each aspect measures on them."""
        raw, places, trains = self._sample(parts, np.random.default_rng(trainer.seed))
        units = _units(raw)
        take_apart = functools.partial(_take_apart, self.window_multiple, self.transform)
        size = batch_size(256, *raw.shape[1:])
        bands = map_batches(take_apart, lambda indices: self.prepare(units, raw[indices]), len(raw), size)
        normal = _band_statistics(bands)

        images = _images(normal, bands)
        weights = self._train(_each_alone(images[trains]), _each_alone(images[~trains]), trainer, schedule)
        rebuild = functools.partial(_rebuild, self.network, weights)
        rebuilt, codes = map_batches(rebuild, images.__getitem__, len(images), size)
        normal["error"] = _rms(images - rebuilt, (0, 4), _LEAST_SPREAD)
        normal["code"] = _rms(codes - codes.mean(0, keepdims=True), (0, 2), _LEAST_SPREAD)

        signatures = np.asarray(_signatures(normal, bands, codes)).reshape(len(codes), -1)
        kept = np.linspace(0, len(codes) - 1, _REMEMBERED).round().astype(int)
        normal["remembered"] = signatures[kept]
        distances = _distances_to_others(signatures, kept, places, self.window // 2)
        normal["novelty"] = _usual(distances[:, None])
        normal["measures"] = _usual(_measures(normal, bands, images - rebuilt))

        longest, rows = max(parts.training.stretches, key=len), parts.training.rows + parts.stopping.rows
        slow = np.maximum(independent_share(longest) * rows - 1, 1)[None]
        normal["freedom"] = {"slow": slow, "fast": np.maximum(slow, rows / self.window)}  # each window moves anew
        normal = jax.tree.map(lambda x: x.astype(np.float32), normal)
        return {"units": units, "device": {"weights": weights, "normal": normal}}

    def _sample(self, parts: Parts, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A bounded number of raw windows, their places in time, and which of them are for training."""
        channels = parts.training.stretches[0].shape[1]
        most = int(np.clip(2**15 / (channels * max(1, self.window / 256)), 256, 8192))
        training, stopping = parts.training.draw(most, random), parts.stopping.draw(most // 8, random)
        places = np.concatenate([training, parts.training.rows + stopping])
        return (
            np.concatenate([parts.training[training], parts.stopping[stopping]]),
            places,
            places < parts.training.rows,
        )

    def _train(self, training: Values, stopping: Values, trainer: Trainer, schedule: Schedule) -> PyTree:
        weights = initial_weights(self.network, training.shape[1:], trainer.key("weights"))
        examples = Examples.of(training), Examples.of(stopping)
        return trainer.train("autoencoder", _Loss(self.network), weights, *examples, schedule).params

    def inspect(
        self, params: PyTree, transform: Transform, windows: Float[Array, "batch channels window"]
    ) -> Inspection:
        """Score by all the aspects together."""
        normal = params["normal"]
        bands = _take_apart(self.window_multiple, transform, windows)
        images = _images(normal, bands)
        rebuilt, codes = _rebuild(self.network, params["weights"], images)
        amplitude, shape, relation = jnp.unstack(
            _excess(normal["measures"], _measures(normal, bands, images - rebuilt)), axis=2
        )
        level = (bands.level - normal["level"]["mean"]) / normal["level"]["deviation"]
        gaps = _gaps_to_nearest(normal["remembered"], _signatures(normal, bands, codes))
        total = gaps.sum(1, keepdims=True)
        novelty = _excess(normal["novelty"], jnp.sqrt(total)) * jnp.sqrt(gaps / jnp.maximum(total, 1e-30))
        slow, fast = (functools.partial(_tempered, freedom=normal["freedom"][pace]) for pace in ("slow", "fast"))
        blame = jnp.stack(
            [slow(level), fast(amplitude), fast(shape), slow(relation) * normal["is_explained"], fast(novelty)], axis=2
        )
        return Inspection(jnp.sqrt(blame.sum((1, 2))), blame, jnp.asarray(images), rebuilt)


@dataclass(frozen=True)
class _Loss:
    network: ScalogramAutoencoder

    def __call__(
        self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool
    ) -> tuple[Float[Array, " batch"], PyTree]:
        return jnp.square(self.network.apply({"params": params}, batch)[0] - batch).mean((1, 2, 3)), stats


@functools.partial(jax.jit, static_argnums=0)
def _take_apart(columns: int, transform: Transform, windows: Float[Array, "batch channels window"]) -> _Bands:
    def by_column(x: Array) -> Array:
        return x.reshape(*x.shape[:-1], columns, -1).mean(-1)

    level = windows.mean(2)
    rest = windows - level[..., None]
    coefficients = transform(rest)
    return _Bands(level, by_column(rest), by_column(coefficients), jnp.sqrt(by_column(coefficients**2)))


def _images(normal: PyTree, bands: _Bands) -> Float[Values, "batch channels planes scales columns"]:
    xp = bands.level.__array_namespace__()
    return xp.stack([bands.signed / normal["signed"], 2 * xp.log(bands.envelope / normal["envelope"] + _QUIET)], axis=2)


def _each_alone(images: Values) -> Float[Values, "images scales columns planes"]:
    return images.reshape(-1, *images.shape[2:]).transpose(0, 2, 3, 1)


@functools.partial(jax.jit, static_argnums=0)
def _rebuild(network: ScalogramAutoencoder, weights: PyTree, images: Array) -> tuple[Array, Array]:
    """Reconstructions shaped as the images, and codes of (batch, channels, latent)."""
    rebuilt, codes = network.apply({"params": weights}, _each_alone(images))
    return rebuilt.transpose(0, 3, 1, 2).reshape(images.shape), jnp.asarray(codes).reshape(*images.shape[:2], -1)


def _loudness(normal: PyTree, bands: _Bands) -> Float[Values, "batch channels scales"]:
    relative = ((bands.envelope / normal["envelope"]) ** 2).mean(3) ** 0.5
    return relative.__array_namespace__().log(relative + _QUIET)


def _measures(normal: PyTree, bands: _Bands, errors: Values) -> Float[Values, "batch channels 3"]:
    """How far off amplitude, shape and relation are. Shape leans on the worst scales, as a fault seldom touches all."""
    loudness = (_loudness(normal, bands) - normal["loudness"]["mean"]) / normal["loudness"]["deviation"]
    by_scale = ((errors / normal["error"]) ** 2).mean(4)
    offsets = (normal["unexplained_level"][None] * bands.level[:, None]).sum(2)
    unexplained = (normal["unexplained"][None, :, :, None] * bands.outline[:, None]).sum(2) + offsets[..., None]
    measures = (loudness**2).mean(2) ** 0.5, (by_scale**2).mean((2, 3)) ** 0.25, (unexplained**2).mean(2) ** 0.5
    return errors.__array_namespace__().stack(measures, axis=2)


def _signatures(normal: PyTree, bands: _Bands, codes: Values) -> Float[Values, "batch channels signature"]:
    """The code, and the level as far as training saw it: what lies beyond is the `level` aspect's to judge."""
    usual = normal["level"]
    level = (bands.level.clip(normal["lowest"], normal["highest"]) - usual["mean"]) / usual["deviation"]
    return codes.__array_namespace__().concat([codes / normal["code"], level[..., None]], axis=2)


def _gaps_to_nearest(
    remembered: Float[Array, "remembered joined"], signatures: Values
) -> Float[Array, "batch channels"]:
    """Each channel's squared distance to the one normal window that is nearest in all channels together."""
    products = jnp.matmul(signatures.reshape(len(signatures), -1), remembered.T, precision=_HIGHEST)
    nearest = remembered[jnp.argmin(jnp.square(remembered).sum(1)[None] - 2 * products, axis=1)]
    return jnp.square(signatures - nearest.reshape(signatures.shape)).sum(2)


def _distances_to_others(
    signatures: Float[np.ndarray, "windows joined"],
    kept: Int[np.ndarray, " remembered"],
    places: np.ndarray,
    apart: int,
) -> Float[np.ndarray, " windows"]:
    """Each training window's distance to the nearest remembered one from another time, as new data will find it."""
    lengths, nearest = np.square(signatures).sum(1), []
    for block in np.array_split(np.arange(len(signatures)), math.ceil(len(signatures) / _REMEMBERED)):
        squares = lengths[None, kept] - 2 * signatures[block] @ signatures[kept].T
        squares[np.abs(places[block, None] - places[None, kept]) < apart] = np.inf
        nearest.append(squares.min(1))
    return np.sqrt(np.maximum(np.concatenate(nearest) + lengths, 0))


def _excess(usual: PyTree, measures: Values) -> Array:
    """The standard score, where it is above the usual."""
    return jnp.maximum((measures - usual["mean"]) / usual["deviation"], 0)


def _tempered(score: Array, freedom: Array) -> Array:
    """The squared normal score that is about as rare as `score` is under Student's t.

    A channel that only drifted in training gave few independent values, so its further drift is little surprise.
    """
    return freedom * jnp.log1p(score**2 / freedom)


def _units(raw: Float[np.ndarray, "windows channels window"]) -> dict[str, np.ndarray]:
    mean, deviation = raw.mean((0, 2), keepdims=True), raw.std((0, 2), keepdims=True)
    is_flat = deviation <= 1e-12 * np.abs(mean)
    return {"mean": mean, "deviation": np.where(is_flat, 1e-3 * np.where(mean == 0, 1, np.abs(mean)), deviation)}


def _band_statistics(bands: _Bands) -> dict[str, Any]:
    normal: dict[str, Any] = {
        "signed": _rms(bands.signed, (0, 3), _LEAST_SIGNAL),
        "envelope": _rms(bands.envelope, (0, 3), _LEAST_SIGNAL),
        "level": _usual(bands.level, _LEAST_LEVEL),
        "lowest": bands.level.min(0, keepdims=True),
        "highest": bands.level.max(0, keepdims=True),
    }
    return normal | {"loudness": _usual(_loudness(normal, bands), _LEAST_LEVEL)} | _relations(bands)


def _relations(bands: _Bands) -> dict[str, np.ndarray]:
    """Each channel less its regression on the others, and whether they explain most of it.

    It is fitted on the movements within windows, because any two drifts are correlated. It judges a channel's level
    too only if it turns out to explain that as well; otherwise it would count harmless drift a second time.
    """
    outlines, levels = np.asarray(bands.outline), np.asarray(bands.level)
    rows = outlines.transpose(1, 0, 2).reshape(outlines.shape[1], -1).astype(np.float64)
    covariance = rows @ rows.T / rows.shape[1]
    variance = covariance.diagonal()
    precision = np.linalg.inv(covariance + np.diag(1e-3 * variance + _LEAST_SIGNAL**2))
    unexplained = precision / precision.diagonal()[:, None]
    explains_level = (levels @ unexplained.T).var(0) < _LEVEL_LEFT * levels.var(0)
    return {
        "unexplained": unexplained,
        "unexplained_level": unexplained * explains_level[:, None],
        "is_explained": (variance * precision.diagonal() > 2)[None],
    }


def _rms(values: Values, axes: tuple[int, ...], least: float) -> np.ndarray:
    return np.maximum(np.sqrt(np.square(values).mean(axes, keepdims=True)), least)


def _usual(values: Values, least: float = _LEAST_SPREAD) -> dict[str, np.ndarray]:
    values = np.asarray(values, np.float64)
    return {"mean": values.mean(0, keepdims=True), "deviation": np.maximum(values.std(0, keepdims=True), least)}
