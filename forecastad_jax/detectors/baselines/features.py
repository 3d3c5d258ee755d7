"""What the feature methods share: the fixed feature maps whose patches they score."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from ml_collections import ConfigDict
from typing_extensions import override

from forecastad_jax.detectors import config
from forecastad_jax.detectors.baselines.extractors import (
    ENCODER,
    IMAGENET,
    RESNET,
    Extract,
    FeatureMap,
    check_extractor,
    find_extractor,
)
from forecastad_jax.detectors.frames.detector import FrameDetector
from forecastad_jax.detectors.frames.maps import enlarge
from forecastad_jax.detectors.frames.pretraining import pretrain_encoder
from forecastad_jax.detectors.frames.scaling import FrameScaler
from forecastad_jax.detectors.frames.scorer import Diagnostics, Frames, FrameScorer, Params
from forecastad_jax.detectors.frames.single_frames import map_diagnostics
from forecastad_jax.detectors.frames.timeline import FrameTimes
from forecastad_jax.detectors.frames.training_frames import BATCH, TrainingFrames
from forecastad_jax.errors import InputError
from forecastad_jax.training.batching import stream_batches
from forecastad_jax.training.loop import Schedule, Trainer

FEATURE_SETTINGS = {
    "extractor": config.Setting(
        ENCODER, f"{ENCODER!r}, {IMAGENET!r}, {RESNET!r} or a registered name", lambda value: isinstance(value, str)
    ),
    "extractor_weights": config.Setting(None, "a file's path as text", lambda value: type(value) is str).or_none(),
    "pretrain_epochs": config.count(10, minimum=0),
}


@dataclass(frozen=True)
class FeatureScorer(FrameScorer):
    """Judges each frame alone by its features. `observe` gives the scores, and a map on any grid."""

    extract: Extract

    def features(self, params: Params, frames: Frames) -> list[FeatureMap]:
        """The maps of scaled frames."""
        return feature_maps(self.extract, params["extractor"], frames)

    @override
    def judge(self, params: Params, context: tuple, observed: tuple, times: FrameTimes) -> tuple[tuple, Diagnostics]:
        scores, maps = observed
        return context, map_diagnostics(params, scores, enlarge(maps, self.scaler.shape))

    @override
    def cause(self, statistics: Float[np.ndarray, " statistics"]) -> str:
        return "The frame's features are unlike normal ones"


class FeatureDetector(FrameDetector):
    """A detector with the `FEATURE_SETTINGS`. One without `epochs` trains nothing but the encoder."""

    square_frames = True

    @override
    def _ignored_settings(self, config: Mapping[str, Any]) -> dict[str, Iterable[str]]:
        of_training = [] if "epochs" in config else [field.name for field in fields(Schedule) if field.name in config]
        return {"extractor": [] if config["extractor"] == ENCODER else ["pretrain_epochs", "latent_size", *of_training]}


def extractor_weights(training: TrainingFrames, config: ConfigDict, trainer: Trainer) -> PyTree:
    """The weights that `config.extractor` was registered with, a file's, or those of a newly pre-trained encoder."""
    _, weights, read = find_extractor(config.extractor)
    if read is not None:
        weights = read(config.extractor_weights)
    elif config.extractor_weights is not None:
        raise InputError(
            f"`extractor_weights` belongs to extractor={IMAGENET!r} or {RESNET!r}; choose one, or omit it."
        )
    elif config.extractor == ENCODER:
        weights = pretrain_encoder(training, config, trainer)
    check_extractor(config.extractor, weights, training.scaler.shape)
    return jax.device_put(weights)


def feature_maps(extract: Extract, weights: PyTree, frames: Frames) -> list[FeatureMap]:
    """The maps of scaled frames, in float32."""
    return [maps.astype(jnp.float32) for maps in extract(weights, frames)]


def feature_batches(
    extract: Extract, weights: PyTree, training: TrainingFrames, indices: Int[np.ndarray, " frames"]
) -> Iterator[list[np.ndarray]]:
    """The maps of some training frames, a batch at a time, on the host."""
    kernel = functools.partial(_raw_feature_maps, extract, training.scaler, weights)
    for batch, maps in stream_batches(kernel, lambda at: training.raw(indices[at]), len(indices), BATCH):
        maps = [part[: len(indices) - batch[0]] for part in jax.device_get(maps)]
        if not all(np.isfinite(part).all() for part in maps):
            raise InputError("The feature extractor gave NaN or infinity for a training frame; check its weights.")
        yield maps


@functools.partial(jax.jit, static_argnums=(0, 1))
def _raw_feature_maps(extract: Extract, scaler: FrameScaler, weights: PyTree, raw: Array) -> list[FeatureMap]:
    return feature_maps(extract, weights, scaler(raw))


def join(maps: Sequence[Any]) -> Any:
    """Side by side on the first map's grid, each patch taking its nearest; for NumPy and JAX arrays alike."""
    down, across = maps[0].shape[1:3]

    def nearest(before: int, after: int) -> np.ndarray:
        return (2 * np.arange(after) + 1) * before // (2 * after)

    parts = [part[:, nearest(part.shape[1], down)][:, :, nearest(part.shape[2], across)] for part in maps[1:]]
    return maps[0].__array_namespace__().concat([maps[0], *parts], axis=-1)
