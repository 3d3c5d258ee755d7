"""What PaDiM, PatchCore and FastFlow share: fixed feature maps, and a score for each of their patches."""

import functools
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from ml_collections import ConfigDict

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.base import FrameByFrame, Frames, NetworkBaseline, enlarge, smooth
from forecastad_jax.detectors.baselines.extractors import (
    ENCODER,
    Extract,
    FeatureMap,
    check_extractor,
    find_extractor,
)
from forecastad_jax.detectors.forecastad.footage import Footage
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import BATCH, Params
from forecastad_jax.detectors.forecastad.timeline import Timeline
from forecastad_jax.detectors.pretraining import pretrain
from forecastad_jax.errors import InputError
from forecastad_jax.training.batching import stream_batches
from forecastad_jax.training.loop import Trainer

FEATURE_SETTINGS = {
    "extractor": config.Setting(ENCODER, f"{ENCODER!r} or a registered name", lambda value: isinstance(value, str)),
    "pretrain_epochs": config.count(10, minimum=0),
}


@dataclass(frozen=True)
class Features:
    """An extractor behind a lens. Equal ones share their kernel, whichever detector uses them."""

    lens: Lens
    extract: Extract

    def __call__(self, weights: PyTree, frames: Frames) -> list[FeatureMap]:
        """The maps of prepared frames."""
        return [maps.astype(jnp.float32) for maps in self.extract(weights, frames)]

    def batches(self, weights: PyTree, footage: Footage, frames: Int[np.ndarray, " frames"]) -> Iterator[list]:
        """The maps of some training frames, a batch at a time, on the host."""
        kernel = functools.partial(_extract, self, weights)
        for indices, maps in stream_batches(kernel, lambda at: footage.raw(frames[at]), len(frames), BATCH):
            maps = [part[: len(frames) - indices[0]] for part in jax.device_get(maps)]
            if not all(np.isfinite(part).all() for part in maps):
                raise InputError("The feature extractor gave NaN or infinity for a training frame; check its weights.")
            yield maps


@functools.partial(jax.jit, static_argnums=0)
def _extract(features: Features, weights: PyTree, raw: Array) -> list[FeatureMap]:
    return features(weights, features.lens(raw))


def join(maps: Sequence[Any]) -> Any:
    """Side by side on the first map's grid, each patch taking its nearest; for NumPy and JAX arrays alike."""
    down, across = maps[0].shape[1:3]

    def nearest(before: int, after: int) -> np.ndarray:
        return (2 * np.arange(after) + 1) * before // (2 * after)

    parts = [part[:, nearest(part.shape[1], down)][:, :, nearest(part.shape[2], across)] for part in maps[1:]]
    return maps[0].__array_namespace__().concat([maps[0], *parts], axis=-1)


@dataclass(frozen=True)
class PatchMethod(FrameByFrame):
    """A subclass writes `learn_patches`, and a `judge` whose detail is a coarse map."""

    extract: Extract

    @classmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "PatchMethod":
        """See `Forecaster`."""
        return cls(lens, timeline, find_extractor(config.extractor).extract)

    @property
    def features(self) -> Features:
        """The extractor."""
        return Features(self.lens, self.extract)

    @abstractmethod
    def learn_patches(self, weights: PyTree, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """Model the features that the extractor gives with these weights."""

    def learn(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """See `FrameByFrame`."""
        weights = find_extractor(config.extractor).weights
        if config.extractor == ENCODER:
            variables = pretrain(footage, config, trainer, config.pretrain_epochs)
            weights = {kind: parts["encoder"] for kind, parts in variables.items()}
        check_extractor(config.extractor, weights, self.lens.shape)
        return {"extractor": weights, **self.learn_patches(jax.device_put(weights), footage, config, trainer)}

    def draw(self, params: Params, frames: Frames, detail: Float[Array, "frames down across"]) -> Frames:
        """See `FrameByFrame`."""
        return smooth(enlarge(detail, self.lens.shape))

    def cause(self, heads: Float[np.ndarray, " heads"]) -> str:
        """See `Forecaster`."""
        return "The frame's features are unlike normal ones"


class PatchBaseline(NetworkBaseline):
    """A detector on a named extractor's features."""

    @classmethod
    def _restore(cls, description: Mapping[str, Any], params: Mapping[str, Any]) -> Self:
        find_extractor(description["config"]["extractor"])
        return super()._restore(description, params)
