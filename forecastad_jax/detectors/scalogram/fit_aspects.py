"""Learning what `AspectScorer` needs: the autoencoder, and what each aspect measures on normal windows."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.detectors.parts import Parts
from forecastad_jax.detectors.scalogram import aspects
from forecastad_jax.detectors.scalogram.aspects import AspectScorer, Bands
from forecastad_jax.detectors.scalogram.habits import Habits
from forecastad_jax.detectors.scalogram.modes import fit_modes
from forecastad_jax.detectors.scalogram.trust import fit_trust
from forecastad_jax.detectors.scalogram.usual import fit_usual
from forecastad_jax.detectors.scalogram.waveforms import fit_waveforms
from forecastad_jax.detectors.scalogram.windows import Windows, batch_size
from forecastad_jax.nn.scalogram import ScalogramAutoencoder, initial_weights, reconstruction_loss
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer
from forecastad_jax.training.sharding import Devices

# The sample has this many pictures, one for each window and channel; fewer where windows are longer than usual.
_SAMPLE_PICTURES, _USUAL_WINDOW = 2**15, 256
_FEWEST_WINDOWS, _MOST_WINDOWS = 256, 8192
_FIT_WINDOWS_PER_STOP_WINDOW = 8
_WINDOWS_AT_ONCE = 256
_REMEMBERED = 1024  # normal windows that `novelty` compares with
_OUTLINE_LEFT, _LEVEL_LEFT = 0.5, 0.25  # of its variance, below which the other channels count as explaining it
_MODE_SWITCH_REACH = 4  # deviations; a switch within it spends 6% of the time in each state, and may tell a mode
_EXCERPT_VALUES = 2**17  # in consecutive rows
_RIDGE = 1e-3  # of a channel's variance
_FLAT, _FLAT_DEVIATION = 1e-12, 1e-3  # of a channel's mean: the deviation that counts as none, and its stand-in
# The least spreads, which keep rounding errors from counting in a flat or noise-free channel.
_LEAST_SIGNAL, _LEAST_LEVEL, _LEAST_SPREAD = 1e-3, 1e-2, 5e-2

_take_apart = jax.jit(aspects.take_apart, static_argnums=0)
_rebuild = jax.jit(aspects.rebuild, static_argnums=0)


class _Sample(NamedTuple):
    """Raw windows, the rows at which they begin, and whether each is of the fit part rather than the stop part."""

    windows: Float[np.ndarray, "windows channels window"]
    starts: Int[np.ndarray, " windows"]
    is_fit: Bool[np.ndarray, " windows"]


@dataclass(frozen=True)
class _ImageLoss:
    network: ScalogramAutoencoder

    def __call__(
        self, params: PyTree, stats: PyTree, batch: Array, key: PRNGKeyArray, training: bool
    ) -> tuple[Float[Array, " batch"], PyTree]:
        return reconstruction_loss(self.network, params, batch), stats


def fit_aspects(scorer: AspectScorer, parts: Parts[Windows], trainer: Trainer, schedule: Schedule) -> dict[str, Any]:
    """The params to store, learned from a bounded sample of windows."""
    random = np.random.default_rng(trainer.seed)
    sample = _draw_sample(scorer, parts, random)
    count, size = len(sample.windows), batch_size(_WINDOWS_AT_ONCE, scorer.channels, scorer.window)
    units = _units(sample.windows)

    take_apart = functools.partial(_take_apart, scorer.columns, Devices.local().replicate(scorer.transform()))
    bands = map_batches(take_apart, lambda indices: scorer.standardise(units, sample.windows[indices]), count, size)
    normal = _band_statistics(bands) | _relations(bands)

    images = aspects.images_of(normal, bands)
    weights = _train(scorer.network, images[sample.is_fit], images[~sample.is_fit], trainer, schedule)
    rebuilt, codes = map_batches(functools.partial(_rebuild, scorer.network, weights), images.__getitem__, count, size)

    errors = images - rebuilt
    normal["error"] = _usual_size(errors, (0, 4), _LEAST_SPREAD)
    normal["measures"] = fit_usual(aspects.measures_of(normal, bands, errors), _LEAST_SPREAD)
    normal["code"] = _usual_size(codes - codes.mean(0, keepdims=True), (0, 2), _LEAST_SPREAD)
    normal |= _remember(aspects.signatures_of(normal, bands, codes), sample.starts, scorer.window)
    normal |= _by_kind_of_channel(scorer, units, sample, parts, random)
    normal = jax.tree.map(lambda statistic: statistic.astype(np.float32), normal)
    return {"units": units, "device": {"weights": weights, "normal": normal}}


def _draw_sample(scorer: AspectScorer, parts: Parts[Windows], random: np.random.Generator) -> _Sample:
    cost = scorer.channels * max(1, scorer.window / _USUAL_WINDOW)
    most = int(np.clip(_SAMPLE_PICTURES / cost, _FEWEST_WINDOWS, _MOST_WINDOWS))
    fit = parts.fit.draw(most, random)
    stop = parts.stop.draw(most // _FIT_WINDOWS_PER_STOP_WINDOW, random)
    starts = np.concatenate([fit, parts.fit.rows + stop])
    return _Sample(np.concatenate([parts.fit[fit], parts.stop[stop]]), starts, starts < parts.fit.rows)


def _train(
    network: ScalogramAutoencoder, fit: AnyArray, stop: AnyArray, trainer: Trainer, schedule: Schedule
) -> PyTree:
    fit, stop = aspects.by_channel(fit), aspects.by_channel(stop)
    weights = initial_weights(network, fit.shape[1:], trainer.key("weights"))
    trained = trainer.train("autoencoder", _ImageLoss(network), weights, Examples.of(fit), Examples.of(stop), schedule)
    return trained.params


def _units(windows: Float[np.ndarray, "windows channels window"]) -> dict[str, Float[np.ndarray, "1 channels 1"]]:
    """Each channel's mean and deviation, in float64."""
    mean, deviation = windows.mean((0, 2), keepdims=True), windows.std((0, 2), keepdims=True)
    is_flat = deviation <= _FLAT * np.abs(mean)
    stand_in = _FLAT_DEVIATION * np.where(mean == 0, 1, np.abs(mean))
    return {"mean": mean, "deviation": np.where(is_flat, stand_in, deviation)}


def _band_statistics(bands: Bands) -> dict[str, Any]:
    normal: dict[str, Any] = {
        "signed": _usual_size(bands.signed, (0, 3), _LEAST_SIGNAL),
        "envelope": _usual_size(bands.envelope, (0, 3), _LEAST_SIGNAL),
        "level": fit_usual(bands.level, _LEAST_LEVEL),
        "lowest": bands.level.min(0, keepdims=True),
        "highest": bands.level.max(0, keepdims=True),
    }
    return normal | {"loudness": fit_usual(aspects.loudness_of(normal, bands), _LEAST_LEVEL)}


def _relations(bands: Bands) -> dict[str, np.ndarray]:
    """Each channel less its regression on the others, and whether they explain most of it.

    With P the inverse covariance, that residual is (P x)_i / P_ii, and its variance is 1 / P_ii. It is fitted on the
    movements within windows, because any two drifts are correlated. It judges a channel's level too only if it turns
    out to explain that as well; otherwise it would count harmless drift a second time.
    """
    outlines, levels = np.asarray(bands.outline), np.asarray(bands.level)
    rows = outlines.transpose(1, 0, 2).reshape(outlines.shape[1], -1).astype(np.float64)
    covariance = rows @ rows.T / rows.shape[1]
    variance = covariance.diagonal()
    precision = np.linalg.inv(covariance + np.diag(_RIDGE * variance + _LEAST_SIGNAL**2))
    unexplained = precision / precision.diagonal()[:, None]
    explains_level = (levels @ unexplained.T).var(0) < _LEVEL_LEFT * levels.var(0)
    return {
        "unexplained": unexplained,
        "unexplained_level": unexplained * explains_level[:, None],
        "is_explained": (1 / precision.diagonal() < _OUTLINE_LEFT * variance)[None],
    }


def _remember(
    signatures: Float[AnyArray, "windows channels signature"], starts: Int[np.ndarray, " windows"], window: int
) -> dict[str, Any]:
    """Evenly spread signatures, and the usual distance to the nearest from another time, as new data will find it."""
    kept = np.linspace(0, len(signatures) - 1, _REMEMBERED).round().astype(int)
    remembered = signatures[kept].reshape(_REMEMBERED, -1)

    def fetch(indices: Int[np.ndarray, " batch"]) -> tuple[AnyArray, np.ndarray]:
        is_same_time = np.abs(starts[indices, None] - starts[None, kept]) < window // 2
        return signatures[indices], is_same_time

    kernel = functools.partial(_distances_to_others, Devices.local().replicate(remembered))
    distances = map_batches(kernel, fetch, len(signatures), _WINDOWS_AT_ONCE)
    return {"remembered": remembered, "novelty": fit_usual(distances, _LEAST_SPREAD)}


@jax.jit
def _distances_to_others(remembered: Array, batch: tuple[Array, Array]) -> Float[Array, "batch 1"]:
    return jnp.asarray(aspects.distances_to_nearest(remembered, *batch)[0])


def _by_kind_of_channel(
    scorer: AspectScorer, units: PyTree, sample: _Sample, parts: Parts[Windows], random: np.random.Generator
) -> dict[str, Any]:
    """What needs no network: each channel's reach and trust, and any modes and waveforms."""
    rows, stretch = parts.fit.rows + parts.stop.rows, max(parts.fit.stretches, key=len)
    habits, windows = Habits.of(sample.windows, rows), np.asarray(scorer.standardise(units, sample.windows))
    reach = np.abs(windows).max((0, 2))
    informs = habits.is_measured | ((habits.moves > 0) & (reach < _MODE_SWITCH_REACH))
    excerpt = np.asarray(scorer.standardise(units, stretch[: _EXCERPT_VALUES // scorer.channels].T[None]))[0]
    found = {
        "modes": fit_modes(windows, excerpt, rows, informs, habits.is_measured, random),
        "waveforms": fit_waveforms(windows, sample.starts, habits.is_measured, random),
    }
    trust = fit_trust(habits, units, stretch, rows, scorer.window)
    return {"reach": reach[None], **trust, **{name: params for name, params in found.items() if params}}


def _usual_size(values: AnyArray, axes: tuple[int, ...], least: float) -> np.ndarray:
    """The root mean square."""
    return np.maximum(np.sqrt(np.square(values).mean(axes, keepdims=True)), least)
