"""What a measure usually is on the training windows, and how far from that a value lies."""

import numpy as np
from jaxtyping import Float, PyTree

from forecastad_jax.detectors.arrays import AnyArray


def fit_usual(values: Float[AnyArray, "windows *shape"], least: float) -> dict[str, Float[np.ndarray, "1 *shape"]]:
    """The `mean` and the `deviation`. A `least` deviation keeps rounding errors from counting where all is alike."""
    values = np.asarray(values, np.float64)
    return {"mean": values.mean(0, keepdims=True), "deviation": np.maximum(values.std(0, keepdims=True), least)}


def standard_score(usual: PyTree, values: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """(value - mean) / deviation."""
    return (values - usual["mean"]) / usual["deviation"]


def excess(usual: PyTree, values: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The standard score, where it is above the usual."""
    return values.__array_namespace__().maximum(standard_score(usual, values), 0)


def rms(values: AnyArray, axes: int | tuple[int, ...]) -> AnyArray:
    """The root mean square."""
    return root((values**2).mean(axes))


def root(squares: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
    """The square root, with a gradient of 0 at 0, which a flat channel or a remembered window reaches exactly."""
    xp = squares.__array_namespace__()
    is_zero = squares == 0
    return xp.where(is_zero, 0, xp.sqrt(xp.where(is_zero, 1, squares)))
