"""The default score of a window: six aspects of each channel, each measured against what normal windows show.

One small autoencoder sees the channels one at a time, so a wild channel cannot spoil the reconstruction of the others.
The measures are this project's own. Those that take `AnyArray` also serve the fit, which runs them in NumPy.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from typing_extensions import override

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.detectors.neighbors import nearest
from forecastad_jax.detectors.precise import Precise
from forecastad_jax.detectors.scalogram.modes import mode_scores
from forecastad_jax.detectors.scalogram.scorer import Inspection, ScalogramScorer
from forecastad_jax.detectors.scalogram.trust import trust_in
from forecastad_jax.detectors.scalogram.usual import excess, rms, root, standard_score
from forecastad_jax.detectors.scalogram.waveforms import waveform_scores
from forecastad_jax.nn.scalogram import ScalogramAutoencoder
from forecastad_jax.nn.wavelets import Transform, ricker_transform

_SCALES, _COLUMNS = 8, 16  # of a picture, whatever the window
_FINEST_SCALE = 0.6  # rows; the fastest wiggle
_COARSEST_SCALES_PER_WINDOW = 6  # about one swing a window
LIMIT = 1e4  # standard deviations; keeps fourth powers within float32
_QUIET = 0.25  # added to relative amplitudes, so that the logarithm of silence is finite
_SHARP_WEIGHT = 4  # modes and waveforms show what the other aspects miss, and must be heard above their sum
_LEAST_DISTANCE = 1e-15  # to divide by; its square is within float32


class Bands(NamedTuple):
    """Windows taken apart.

    Attributes:
        level: The window's mean.
        outline: For each column of rows, the mean of what is left without the level.
        signed: The mean of that rest's wavelet coefficients.
        envelope: Their root mean square.
    """

    level: Float[AnyArray, "batch channels"]
    outline: Float[AnyArray, "batch channels columns"]
    signed: Float[AnyArray, "batch channels scales columns"]
    envelope: Float[AnyArray, "batch channels scales columns"]


@dataclass(frozen=True)
class AspectScorer(ScalogramScorer):
    """s = sqrt(sum of blame), over channels and aspects. A blame is the tempered square of an aspect's standard score.

    The params add `units`, each channel's mean and deviation, and `normal`, the statistics of the training windows.
    Those have `modes`, `waveforms` and `switches` only where the training data showed any.
    """

    aspects = ("level", "amplitude", "shape", "relation", "novelty", "waveform")
    planes = ("scalogram", "log envelope")

    @property
    @override
    def window_multiple(self) -> int:
        return self.columns

    @property
    def columns(self) -> int:
        """The columns of a picture."""
        return self._in_whole_cells(_COLUMNS)

    def _in_whole_cells(self, side: int) -> int:
        cell = self.network.kernel_size**2
        return math.ceil(side / cell) * cell

    @override
    def transform(self) -> Transform:
        scales = np.geomspace(_FINEST_SCALE, self.window / _COARSEST_SCALES_PER_WINDOW, self._in_whole_cells(_SCALES))
        return ricker_transform(self.window, scales.tolist())  # not pooled, which would average the envelope away

    @override
    def standardise(self, units: PyTree, windows: Precise | np.ndarray) -> Float[AnyArray, "batch channels rows"]:
        with np.errstate(over="ignore"):
            offsets = windows.minus(units["mean"]) if isinstance(windows, Precise) else windows - units["mean"]
            return (offsets / units["deviation"]).clip(-LIMIT, LIMIT).astype(np.float32)

    @override
    def compare(self, params: PyTree, windows: Float[Array, "batch channels window"]) -> Inspection:
        normal = params["normal"]
        bands = take_apart(self.columns, self.transform(), windows)
        images = jnp.asarray(images_of(normal, bands))
        rebuilt, codes = rebuild(self.network, params["weights"], images)

        level = standard_score(normal["level"], bands.level)
        excesses = excess(normal["measures"], measures_of(normal, bands, images - rebuilt))
        amplitude, shape, relation = jnp.unstack(excesses, axis=2)
        novelty = _novelty(normal, signatures_of(normal, bands, codes))

        trust, freedom = trust_in(normal, windows), normal["freedom"]
        by_aspect = {
            "level": trust.blame(level, freedom["slow"]) * normal["level_weight"],
            "amplitude": trust.blame(amplitude, freedom["fast"]),
            "shape": trust.blame(shape, freedom["fast"]),
            "relation": trust.blame(relation, freedom["slow"]) * normal["is_explained"],
            "novelty": trust.blame(novelty, freedom["windows"]),
            "waveform": jnp.zeros_like(level),
        }
        if modes := normal.get("modes"):
            by_aspect["relation"] += _SHARP_WEIGHT * trust.blame(mode_scores(modes, windows), modes["freedom"])
        if waveforms := normal.get("waveforms"):
            by_aspect["waveform"] = _SHARP_WEIGHT * trust.blame(waveform_scores(waveforms, windows), freedom["fast"])
        blame = jnp.stack([by_aspect[aspect] for aspect in self.aspects], axis=2)
        return Inspection(jnp.asarray(root(blame.sum((1, 2)))), blame, images, rebuilt)

    @override
    def least_scores(self, params: PyTree, windows: Float[Array, "batch channels window"]) -> Float[Array, " batch"]:
        """The tempered distance, in standard deviations, by which the values go beyond the `reach` of the training."""
        normal = params["normal"]
        beyond = jnp.maximum(abs(windows).max(2) - normal["reach"], 0)
        return jnp.asarray(root(trust_in(normal, windows).blame(beyond, normal["freedom"]["slow"]).sum(1)))


def with_neutral_values(normal: PyTree) -> PyTree:
    """The statistics, with values that change no score for those that a model of format 1 lacks."""
    ones, freedom = np.ones(normal["lowest"].shape, np.float32), normal["freedom"]
    return {"reach": LIMIT * ones, "level_weight": ones, **normal, "freedom": {"windows": freedom["fast"], **freedom}}


def take_apart(columns: int, transform: Transform, windows: Float[Array, "batch channels window"]) -> Bands:
    """The bands of standardised windows."""

    def by_column(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], columns, -1).mean(-1)

    level = windows.mean(2)
    rest = windows - level[..., None]
    coefficients = transform(rest)
    return Bands(level, by_column(rest), by_column(coefficients), root(by_column(coefficients**2)))


def images_of(normal: PyTree, bands: Bands) -> Float[AnyArray, "batch channels planes scales columns"]:
    """Two planes, signed / usual and 2 log(envelope / usual + 1/4), with each scale's usual root mean square."""
    xp = bands.level.__array_namespace__()
    signed = bands.signed / normal["signed"]
    log_envelope = 2 * xp.log(bands.envelope / normal["envelope"] + _QUIET)
    return xp.stack([signed, log_envelope], axis=2)


def by_channel(
    images: Float[AnyArray, "batch channels planes scales columns"],
) -> Float[AnyArray, "batch*channels scales columns planes"]:
    """Each channel's picture as an image of its own, as the autoencoder takes it."""
    return images.reshape(-1, *images.shape[2:]).transpose(0, 2, 3, 1)


def rebuild(
    network: ScalogramAutoencoder, weights: PyTree, images: Float[Array, "batch channels planes scales columns"]
) -> tuple[Float[Array, "batch channels planes scales columns"], Float[Array, "batch channels latent"]]:
    """The reconstructions and the codes."""
    rebuilt, codes = network.apply({"params": weights}, by_channel(images))
    return rebuilt.transpose(0, 3, 1, 2).reshape(images.shape), jnp.asarray(codes).reshape(*images.shape[:2], -1)


def loudness_of(normal: PyTree, bands: Bands) -> Float[AnyArray, "batch channels scales"]:
    """log(rms(envelope / usual) + 1/4), with the root mean square over the columns."""
    relative = rms(bands.envelope / normal["envelope"], 3)
    return relative.__array_namespace__().log(relative + _QUIET)


def measures_of(
    normal: PyTree, bands: Bands, errors: Float[AnyArray, "batch channels planes scales columns"]
) -> Float[AnyArray, "batch channels 3"]:
    """How far off amplitude, shape and relation are.

    amplitude = rms over scales of the standard score of the loudness.
    shape = (mean over planes and scales of m^2)^(1/4), where m is the mean over columns of (error / usual)^2. The
        fourth power leans on the worst scales, as a fault seldom touches all.
    relation = rms over columns of (U outline + V level), where U takes from a channel its regression on the others,
        and V is U for the channels whose level they explain too.
    """
    amplitude = rms(standard_score(normal["loudness"], loudness_of(normal, bands)), 2)
    mean_squares = ((errors / normal["error"]) ** 2).mean(4)
    shape = root(rms(mean_squares, (2, 3)))
    unexplained_outline = (normal["unexplained"][None, :, :, None] * bands.outline[:, None]).sum(2)
    unexplained_level = (normal["unexplained_level"][None] * bands.level[:, None]).sum(2)
    relation = rms(unexplained_outline + unexplained_level[..., None], 2)
    return errors.__array_namespace__().stack([amplitude, shape, relation], axis=2)


def signatures_of(
    normal: PyTree, bands: Bands, codes: Float[AnyArray, "batch channels latent"]
) -> Float[AnyArray, "batch channels signature"]:
    """The code, and the level as far as training saw it: what lies beyond is the `level` aspect's to judge."""
    level = standard_score(normal["level"], bands.level.clip(normal["lowest"], normal["highest"]))
    return codes.__array_namespace__().concat([codes / normal["code"], level[..., None]], axis=2)


def distances_to_nearest(
    remembered: Float[Array, "remembered channels*signature"],
    signatures: Float[AnyArray, "batch channels signature"],
    excluded: Bool[Array, "batch remembered"] | None = None,
) -> tuple[Float[AnyArray, "batch 1"], Float[AnyArray, "batch channels"]]:
    """The distance to the remembered window that is nearest in all channels together: in all, and in each channel."""
    closest = nearest(jnp.reshape(signatures, (len(signatures), -1)), remembered, excluded=excluded)
    squares = jnp.square(signatures - remembered[closest].reshape(signatures.shape)).sum(2)
    return root(squares.sum(1, keepdims=True)), root(squares)


def _novelty(normal: PyTree, signatures: Float[AnyArray, "batch channels signature"]) -> Float[Array, "batch channels"]:
    """excess(d) d_channel / d, so that the channels' squares add up to the squared excess of the whole distance d."""
    distance, in_each_channel = distances_to_nearest(normal["remembered"], signatures)
    return jnp.divide(excess(normal["novelty"], distance) * in_each_channel, jnp.maximum(distance, _LEAST_DISTANCE))
