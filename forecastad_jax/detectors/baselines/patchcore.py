"""PatchCore (Roth et al., CVPR 2022): the distance from each patch to a coreset of normal ones, wherever they lay.

A plant has far more frames than MVTec has photographs, so the coreset is chosen among a random sample of `patches`.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from typing_extensions import override

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.extractors import find_extractor
from forecastad_jax.detectors.baselines.features import (
    FEATURE_SETTINGS,
    FeatureDetector,
    FeatureScorer,
    extractor_weights,
    feature_batches,
    join,
)
from forecastad_jax.detectors.frames.scorer import Frames, Params, Scores
from forecastad_jax.detectors.frames.settings import PAPER_NETWORK, network_settings
from forecastad_jax.detectors.frames.single_frames import with_references
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.neighbors import distances, squared_distances
from forecastad_jax.detectors.parts import Part
from forecastad_jax.training.loop import Trainer

_NEIGHBOURS = 9
_PROJECTED = 128  # the coreset is chosen in at most this many random directions
_PATCHES_AT_ONCE = 256


def patch_features(maps: Sequence[Any]) -> Any:
    """The two coarsest maps, each averaged over 3 x 3 patches, and joined; for NumPy and JAX arrays alike."""

    def average(part: Any) -> Any:
        padded = part.__array_namespace__().pad(part, [(0, 0), (1, 1), (1, 1), (0, 0)])
        rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
        return (rows[:, :, :-2] + rows[:, :, 1:-1] + rows[:, :, 2:]) / 9

    return join([average(part) for part in maps[-2:]])


@functools.partial(jax.jit, static_argnums=1)
def greedy_coreset(points: Float[Array, "points features"], count: int) -> Int[Array, " count"]:
    """From the first point on, always the point farthest from those already chosen."""
    squares = jnp.square(points).sum(1)

    def choose(gaps: Array, _: None) -> tuple[Array, Array]:
        chosen = gaps.argmax()
        products = jnp.matmul(points, points[chosen], precision="highest")
        return jnp.minimum(gaps, squares - 2 * products + squares[chosen]), chosen

    return lax.scan(choose, jnp.full(len(points), jnp.inf), length=count)[1]


def _reweighted(bank: Float[Array, "bank features"], worst: Float[Array, " features"]) -> Float[Array, ""]:
    """d (1 - exp(d) / sum exp(d_i)), for the worst patch's distance d from the bank.

    The d_i are its distances from the neighbours of its nearest normal patch, so d counts for more where that is rare.
    """
    from_worst = distances(worst, bank)
    _, support = lax.top_k(-distances(bank[from_worst.argmin()], bank), min(_NEIGHBOURS, len(bank)))
    return from_worst.min() * (1 - jax.nn.softmax(from_worst[support])[0])


@dataclass(frozen=True)
class PatchCoreScorer(FeatureScorer):
    """score = the reweighted distance of the patch that lies farthest from the bank.

    The bank is stored less its `centre`, which keeps distances by matrix product exact enough.
    """

    @override
    def observe(self, params: Params, frames: Frames) -> tuple[Scores, Float[Array, "frames down across"]]:
        bank, grid = params["bank"], patch_features(self.features(params, frames))

        def least_square(patch: Float[Array, " features"]) -> Float[Array, ""]:
            return squared_distances(patch[None], bank).min()

        def one(patches: Float[Array, "patches features"]) -> tuple[Array, Array]:
            patches -= params["centre"][None]
            squares = lax.map(least_square, patches, batch_size=_PATCHES_AT_ONCE)
            return _reweighted(bank, patches[squares.argmax()]), jnp.sqrt(jnp.maximum(squares, 0))

        scores, patch_distances = lax.map(one, grid.reshape(len(grid), -1, grid.shape[-1]))
        return scores, patch_distances.reshape(grid.shape[:-1])


class PatchCore(FeatureDetector):
    """Frames with a patch that is unlike any normal one score high."""

    name = "patchcore"
    settings: ClassVar[Mapping[str, config.Setting]] = {
        **network_settings("epochs", "batch_size"),
        **FEATURE_SETTINGS,
        "patches": config.count(16384, minimum=2),
        "coreset": config.fraction(0.1),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": PAPER_NETWORK | {"pretrain_epochs": 30, "patches": 250_000}
    }

    @override
    def _scorer(self) -> PatchCoreScorer:
        return PatchCoreScorer(*self._common_fields, find_extractor(self.config.extractor).extract)

    @override
    def _learn(self, training: TrainingFrames, trainer: Trainer) -> Params:
        scorer, weights = self._scorer(), extractor_weights(training, self.config, trainer)
        frames, rng = training.where(Part.FIT), np.random.default_rng(trainer.seed)
        batches = map(patch_features, feature_batches(scorer.extract, weights, training, frames))
        points = _sample_patches(batches, len(frames), self.config.patches, rng)
        return with_references(scorer, {"extractor": weights, **_fit_bank(points, self.config.coreset, rng)}, training)


def _sample_patches(
    batches: Iterator[Float[np.ndarray, "batch down across features"]], frames: int, most: int, rng: np.random.Generator
) -> Float[np.ndarray, "points features"]:
    """At most `most` random patches, of which each batch gives its share."""
    chosen = []
    for batch in batches:
        patches = batch.reshape(-1, batch.shape[-1])
        chosen.append(patches[rng.permutation(len(patches))[: math.ceil(most * len(batch) / frames)]])
    return rng.permutation(np.concatenate(chosen))[:most]


def _fit_bank(points: Float[np.ndarray, "points features"], share: float, rng: np.random.Generator) -> Params:
    """The points' centre, and a coreset of this share of them."""
    centre = points.mean(axis=0, dtype=np.float64).astype(np.float32)
    points = projected = points - centre
    if len(centre) > _PROJECTED:
        projected = points @ rng.standard_normal((len(centre), _PROJECTED), np.float32)
    coreset = greedy_coreset(jax.device_put(projected), max(2, round(share * len(points))))
    return {"centre": centre, "bank": points[jax.device_get(coreset)]}
