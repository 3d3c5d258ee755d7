"""How fast things move between two frames, and how much contrast they have."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

from forecastad_jax.detectors.frames import filters
from forecastad_jax.detectors.frames.scorer import Frames

_BLUR = 1.0  # pixels; a picture must be smooth over the distance that it moves
_TINY = 1e-12  # under a root, so that its gradient is finite


class Movement(NamedTuple):
    """Around each pixel: the speed in pixels a frame, and the mean size of the picture's slope."""

    speed: Frames
    contrast: Frames


def movement(earlier: Frames, later: Frames, sigma: float, faintest: ScalarLike) -> Movement:
    """The flow v that minimises sum (g . v + later - earlier)^2 + faintest^2 |v|^2 (Lucas and Kanade, 1981).

    g is the slope of the picture, and the sum is a Gaussian mean of width `sigma`.
    """
    change = filters.smooth(later - earlier, _BLUR)
    down, across = _slopes((earlier + later) / 2)
    products = down**2, down * across, across**2, down * change, across * change, _length(down, across)
    dd, da, aa, dt, at, contrast = jnp.unstack(filters.smooth(jnp.stack(products), sigma))
    dd, aa = dd + jnp.square(faintest), aa + jnp.square(faintest)
    determinant = jnp.maximum(dd * aa - da**2, jnp.square(faintest) * jnp.maximum(dd, aa) / 2)  # despite rounding
    return Movement(_length((aa * dt - da * at) / determinant, (dd * at - da * dt) / determinant), contrast)


def mean_contrast(frames: Frames) -> Float[Array, ""]:
    """The mean size of the frames' slopes."""
    return _length(*_slopes(frames)).mean()


def _slopes(frames: Frames) -> tuple[Frames, Frames]:
    """Central differences down and across."""
    padded = jnp.pad(filters.smooth(frames, _BLUR), ((0, 0), (1, 1), (1, 1)), mode="edge")
    return (padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]) / 2, (padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]) / 2


def _length(down: Frames, across: Frames) -> Frames:
    return jnp.sqrt(down**2 + across**2 + _TINY)
