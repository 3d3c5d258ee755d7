"""Where the feature methods get their features. A saved model holds an extractor's name and weights only."""

import importlib.metadata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from forecastad_jax.detectors.baselines.imagenet import imagenet_weights
from forecastad_jax.detectors.baselines.resnet import resnet_weights
from forecastad_jax.errors import InputError
from forecastad_jax.nn import Encoder
from forecastad_jax.nn.efficientnet import efficientnet_features
from forecastad_jax.nn.resnet import resnet_features

ENCODER, IMAGENET, RESNET = "encoder", "imagenet", "resnet"
ENTRY_POINTS = "forecastad_jax.extractors"

FeatureMap = Float[Array, "frames down across channels"]
Extract = Callable[[PyTree, Float[Array, "frames rows columns"]], Sequence[FeatureMap]]


class Extractor(NamedTuple):
    """A function, and the weights that a new model gets for it, or how to `read` them from `extractor_weights`."""

    extract: Extract
    weights: Mapping[str, Any]
    read: Callable[[str | None], Mapping[str, Any]] | None = None


def _encoder_blocks(variables: PyTree, frames: Float[Array, "frames rows columns"]) -> list[FeatureMap]:
    """The outputs of the pre-trained encoder's first two blocks, at a quarter and a sixteenth of the frame's size."""
    maps: Any = Encoder().apply(variables, frames, method="feature_maps")
    return list(maps)


_registered = {
    ENCODER: Extractor(_encoder_blocks, {}),
    IMAGENET: Extractor(efficientnet_features, {}, imagenet_weights),
    RESNET: Extractor(resnet_features, {}, resnet_weights),
}


def register_extractor(name: str, extract: Extract, weights: Mapping[str, Any] | None = None) -> None:
    """Make `create("padim", extractor=name)` use these features, and `load` find them. A name can be given anew.

    Args:
        name: What saved models call it.
        extract: A pure JAX function of the weights and of frames (frames, size, size), scaled so that the training
            data spans 0 to 1. It returns a list of maps (frames, down, across, channels), the finest first.
        weights: Nested dicts of arrays. They are saved with the model, so loading needs `extract` alone.
    """
    if name == ENCODER or not callable(extract):
        raise InputError(f"An extractor needs a name other than {ENCODER!r}, and a function of (weights, frames).")
    _registered[name] = Extractor(extract, _plain_weights(name, {} if weights is None else weights))


def find_extractor(name: str) -> Extractor:
    """The extractor that was registered under this name, or that an installed package declares."""
    if name not in _registered:
        for entry in importlib.metadata.entry_points(group=ENTRY_POINTS, name=name):
            register_extractor(name, *entry.load()())
    if name not in _registered:
        raise InputError(
            f"The feature extractor {name!r} is not registered, and a saved model holds no code; run "
            f"`register_extractor({name!r}, ...)` first, or install a package that declares it under {ENTRY_POINTS!r}."
        )
    return _registered[name]


def check_extractor(name: str, weights: PyTree, shape: tuple[int, int]) -> None:
    """Refuse a function whose result is not a list of feature maps, before any time is spent on it."""
    maps = jax.eval_shape(find_extractor(name).extract, weights, jax.ShapeDtypeStruct((3, *shape), np.float32))
    shapes = jax.tree.map(lambda part: part.shape, maps)
    if not (isinstance(maps, list | tuple) and maps and all(len(one) == 4 and one[0] == 3 for one in shapes)):
        raise InputError(
            f"The feature extractor {name!r} turned 3 frames into {shapes}; it must return a list of maps of shape "
            "(frames, down, across, channels)."
        )


def _plain_weights(name: str, weights: Any) -> dict[str, Any]:
    """As they will come back from a saved model."""
    if not isinstance(weights, Mapping) or not all(isinstance(key, str) for key in weights):
        raise InputError(f"The weights of {name!r} must be nested dicts of arrays, with text as keys.")
    return {
        key: np.asarray(value, jax.dtypes.canonicalize_dtype(value.dtype))
        if hasattr(value, "dtype")
        else _plain_weights(name, value)
        for key, value in weights.items()
    }
