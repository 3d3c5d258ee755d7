"""Separable image filters as pairs of small matrices."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def gaussian(size: int, sigma: float) -> Float[np.ndarray, "size size"]:
    """Smoothing along one axis; near the border, the weights that remain still sum to 1."""
    distance = np.arange(size)[:, None] - np.arange(size)[None]
    weights = np.exp(-0.5 * (distance / sigma) ** 2) * (np.abs(distance) <= 4 * sigma + 0.5)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def apply(
    down: Float[np.ndarray, "rows height"],
    across: Float[np.ndarray, "columns width"],
    images: Float[Array, "*batch height width"],
) -> Float[Array, "*batch rows columns"]:
    """Filter along both axes."""
    if math.prod(images.shape[:-2]) == 1:  # as in a stream; this order needs no transposed copy then
        along_rows = jnp.dot(images, across.T, precision="highest")
        return jnp.einsum("rh,...hc->...rc", down, along_rows, precision="highest")
    return jnp.einsum("rh,...hw,cw->...rc", down, images, across, precision="highest")


def smooth(images: Float[Array, "*batch height width"], sigma: float) -> Float[Array, "*batch height width"]:
    """Gaussian smoothing."""
    return apply(gaussian(images.shape[-2], sigma), gaussian(images.shape[-1], sigma), images)
