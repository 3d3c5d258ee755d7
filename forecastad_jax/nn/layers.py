"""Reshuffles and poolings of image batches."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def space_to_depth(
    images: Float[Array, "batch height width channels"], block: int
) -> Float[Array, "batch rows columns depth"]:
    """Each block x block patch becomes one pixel, with depth ordered as (row, column, channel)."""
    batch, height, width, channels = images.shape
    patches = images.reshape(batch, height // block, block, width // block, block, channels)
    return patches.swapaxes(2, 3).reshape(batch, height // block, width // block, -1)


def depth_to_space(
    images: Float[Array, "batch rows columns depth"], block: int
) -> Float[Array, "batch height width channels"]:
    """The inverse of `space_to_depth`."""
    batch, rows, columns, _ = images.shape
    patches = images.reshape(batch, rows, columns, block, block, -1)
    return patches.swapaxes(2, 3).reshape(batch, rows * block, columns * block, -1)


def upsample(
    images: Float[Array, "batch rows columns channels"], factor: int
) -> Float[Array, "batch height width channels"]:
    """Nearest-neighbour enlargement."""
    return jnp.repeat(jnp.repeat(images, factor, axis=2), factor, axis=1)
