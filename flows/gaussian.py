"""Gaussians that share a covariance, as a bijection: a strong start that networks need only improve on."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from flows.bijection import Bijection, Condition, Vector

_HIGHEST = jax.lax.Precision.HIGHEST


class Triangular(Bijection):
    """A linear autoregression: each coordinate less its prediction from the earlier ones, over the error's scale.

    z = (I + L) (x - mean) exp(-log_scale) for a strictly lower-triangular L, and log |det| = -sum log_scale.

    The mean is linear in the condition, so a one-hot condition picks one of several means.
    """

    def to_noise(self, x: Vector, condition: Condition = None) -> tuple[Vector, Vector]:
        """Whiten."""
        mean, lower, log_scale = self._weights(len(x), condition)
        errors = x - mean + jnp.dot(lower, x - mean, precision=_HIGHEST)
        return errors * jnp.exp(-log_scale), -log_scale

    def from_noise(self, noise: Vector, condition: Condition = None) -> Vector:
        """Colour."""
        mean, lower, log_scale = self._weights(len(noise), condition)
        errors = noise * jnp.exp(log_scale)
        return mean + jax.scipy.linalg.solve_triangular(lower, errors, lower=True, unit_diagonal=True)

    @nn.compact
    def _weights(
        self, dimension: int, condition: Condition
    ) -> tuple[Vector, Float[Array, "dimension dimension"], Vector]:
        mix = jnp.ones(1) if condition is None else condition
        shapes = {"means": (len(mix), dimension), "lower": (dimension, dimension), "log_scale": (dimension,)}
        means, lower, log_scale = (self.param(key, nn.initializers.zeros, shapes[key], jnp.float32) for key in shapes)
        lower = jnp.where(np.tri(dimension, k=-1, dtype=bool), lower, 0)  # XLA folds this with constant weights
        return jnp.dot(mix, means, precision=_HIGHEST), lower, jnp.asarray(log_scale)
