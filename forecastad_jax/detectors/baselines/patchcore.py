"""PatchCore (Roth et al., CVPR 2022): the distance from each patch to a coreset of normal ones, wherever they lay.

A plant has far more frames than MVTec has photographs, so the coreset is chosen among a random sample of `patches`.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree
from ml_collections import ConfigDict

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.base import PAPER_NETWORK, Frames, Scores, network_settings
from forecastad_jax.detectors.baselines.features import FEATURE_SETTINGS, PatchBaseline, PatchMethod, join
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.method import Params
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

    def choose(distances: Array, _: None) -> tuple[Array, Array]:
        chosen = distances.argmax()
        products = jnp.matmul(points, points[chosen], precision="highest")
        return jnp.minimum(distances, squares - 2 * products + squares[chosen]), chosen

    return lax.scan(choose, jnp.full(len(points), jnp.inf), length=count)[1]


def _distances(bank: Float[Array, "bank features"], point: Float[Array, " features"]) -> Float[Array, " bank"]:
    return jnp.linalg.norm(bank - point[None], axis=1)


def _reweighted(bank: Float[Array, "bank features"], worst: Float[Array, " features"]) -> Float[Array, ""]:
    """The worst patch's distance, which counts for more where its nearest normal patch is itself a rare one."""
    distances = _distances(bank, worst)
    support = lax.top_k(-_distances(bank, bank[distances.argmin()]), min(_NEIGHBOURS, len(bank)))[1]
    return distances.min() * (1 - jax.nn.softmax(distances[support])[0])


@dataclass(frozen=True)
class MemoryBank(PatchMethod):
    """The bank is stored less its `centre`, which keeps distances by matrix product exact enough."""

    def learn_patches(self, weights: PyTree, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """See `PatchMethod`."""
        frames, rng, parts = footage.where(Role.FIT), np.random.default_rng(trainer.seed), []
        for maps in self.features.batches(weights, footage, frames):
            patches = patch_features(maps)
            share = math.ceil(config.patches * len(patches) / len(frames))
            patches = patches.reshape(-1, patches.shape[-1])
            parts.append(patches[rng.permutation(len(patches))[:share]])
        points = rng.permutation(np.concatenate(parts))[: config.patches]
        centre = points.mean(axis=0, dtype=np.float64).astype(np.float32)
        points = projected = points - centre
        if len(centre) > _PROJECTED:
            projected = points @ rng.standard_normal((len(centre), _PROJECTED), np.float32)
        count = max(2, round(config.coreset * len(points)))
        return {"centre": centre, "bank": points[jax.device_get(greedy_coreset(jax.device_put(projected), count))]}

    def judge(self, params: Params, frames: Frames) -> tuple[Scores, Float[Array, "frames down across"]]:
        """See `FrameByFrame`."""
        bank, grid = params["bank"], patch_features(self.features(params["extractor"], frames))
        halves = jnp.square(bank).sum(1) / 2

        def nearest(patch: Array) -> Array:
            return jnp.square(patch).sum() + 2 * (halves - jnp.matmul(bank, patch, precision="highest")).min()

        def one(patches: Float[Array, "patches features"]) -> tuple[Array, Array]:
            patches -= params["centre"][None]
            squares = lax.map(nearest, patches, batch_size=_PATCHES_AT_ONCE)
            return _reweighted(bank, patches[squares.argmax()]), jnp.sqrt(jnp.maximum(squares, 0))

        scores, distances = lax.map(one, grid.reshape(len(grid), -1, grid.shape[-1]))
        return scores, distances.reshape(grid.shape[:-1])


class PatchCore(PatchBaseline):
    """Frames with a patch that is unlike any normal one score high."""

    name, method = "patchcore", MemoryBank
    settings: ClassVar[Mapping[str, config.Setting]] = {
        **network_settings("epochs", "batch_size"),
        **FEATURE_SETTINGS,
        "patches": config.count(16384, minimum=2),
        "coreset": config.fraction(0.1),
    }
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "paper": PAPER_NETWORK | {"pretrain_epochs": 30, "patches": 250_000}
    }
