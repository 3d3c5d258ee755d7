"""What the published and the default way of scoring a window have in common."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from forecastad_jax.detectors.scalogram.windows import Parts
from forecastad_jax.nn.scalogram import ScalogramAutoencoder
from forecastad_jax.nn.wavelets import Transform
from forecastad_jax.training.loop import Schedule, Trainer

# Some steps serve both the host, in NumPy, and jitted functions.
Values: TypeAlias = Array | np.ndarray


class Inspection(NamedTuple):
    """Windows' scores, what each channel and aspect adds to them, and the pictures behind them."""

    scores: Float[Array, " batch"]
    blame: Float[Array, "batch channels aspects"]
    images: Float[Array, "batch channels planes scales columns"]
    reconstructions: Float[Array, "batch channels planes scales columns"]


@dataclass(frozen=True)
class Method(ABC):
    """A way to learn and score windows. Equal methods share their compiled functions.

    Its parameters are `{"units": ..., "device": ...}`. The first stay on the host in float64, where `prepare` removes
    offsets that float32 could not hold; the second go to `inspect`.
    """

    network: ScalogramAutoencoder
    window: int

    aspects: ClassVar[tuple[str, ...]]
    planes: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def window_multiple(self) -> int:
        """What the window must be a multiple of."""

    @property
    @abstractmethod
    def transform(self) -> Transform:
        """The wavelet transform that `inspect` takes."""

    @abstractmethod
    def fit(self, parts: Parts, trainer: Trainer, schedule: Schedule) -> dict[str, Any]:
        """The parameters, learned from the training and stopping parts."""

    @abstractmethod
    def prepare(
        self, units: PyTree, windows: Float[Values, "batch channels window"]
    ) -> Float[Values, "batch channels window"]:
        """Raw windows as `inspect` takes them."""

    @abstractmethod
    def inspect(
        self, params: PyTree, transform: Transform, windows: Float[Array, "batch channels window"]
    ) -> Inspection:
        """Score prepared windows; a pure function."""


@functools.partial(jax.jit, static_argnums=0)
def score_windows(
    method: Method, params: PyTree, transform: Transform, windows: Float[Array, "batch channels window"]
) -> Float[Array, " batch"]:
    """The scores alone."""
    return method.inspect(params, transform, windows).scores


@functools.partial(jax.jit, static_argnums=0)
def inspect_windows(
    method: Method, params: PyTree, transform: Transform, windows: Float[Array, "batch channels window"]
) -> Inspection:
    """The scores with their reasons."""
    return method.inspect(params, transform, windows)


@functools.partial(jax.jit, static_argnums=(0, 1))
def initial_weights(network: ScalogramAutoencoder, image_shape: tuple[int, ...], key: PRNGKeyArray) -> PyTree:
    """Untrained weights for images of (scales, columns, planes)."""
    return network.init(key, jnp.zeros((1, *image_shape), jnp.float32))["params"]


def batch_size(most: int, channels: int, window: int) -> int:
    """How many windows to transform at once, so that long windows and many channels take no more memory."""
    return max(1, min(most, 2**16 // (channels * window)))
