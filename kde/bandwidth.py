"""From a cell's sample covariance to its kernel. This module owns the factorisation and the singular cases."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from kde.arrays import AnyArray

Bandwidth: TypeAlias = str | float | int | AnyArray

# A coordinate counts as a linear function of the others when they leave less than this share of its variance.
_SINGULAR = 1e-5


def factorise(
    covariance: Float[Array, "dimension dimension"],
) -> tuple[Float[Array, "dimension dimension"], Float[Array, " dimension"]]:
    """The inverse of the Cholesky factor, and each coordinate's variance given those before it.

    Elimination is unrolled, which for a few dimensions and many cells beats LAPACK and lowers to any device.
    """
    size = len(covariance)
    rows = list(jnp.concatenate([covariance, jnp.eye(size, dtype=covariance.dtype)], axis=1))
    for k in range(size):
        rows[k + 1 :] = [row - row[k] / rows[k][k] * rows[k] for row in rows[k + 1 :]]
    pivots = jnp.stack([row[k] for k, row in enumerate(rows)])
    return jnp.stack(rows)[:, size:] / jnp.sqrt(pivots)[:, None], pivots


def regularise(
    covariance: Float[Array, "dimension dimension"], spare: Float[Array, " dimension"]
) -> Float[Array, "dimension dimension"]:
    """The covariance as it is, or with `spare` added to its diagonal if it is singular."""
    _, pivots = factorise(covariance)
    is_regular = jnp.all(pivots > _SINGULAR * jnp.diag(covariance))
    return covariance + jnp.diag(jnp.where(is_regular, 0, spare + _SINGULAR * jnp.diag(covariance)))


def kernel_covariance(
    covariance: Float[Array, "dimension dimension"], count: Float[Array, ""], bandwidth: Bandwidth
) -> Float[Array, "dimension dimension"]:
    """Rules and numbers scale the sample covariance as `scipy.stats.gaussian_kde` does; a matrix replaces it."""
    size = len(covariance)
    if isinstance(bandwidth, str):
        rules = {"scott": 1.0, "silverman": (size + 2) / 4}
        if bandwidth not in rules:
            raise ValueError(f"Unknown bandwidth {bandwidth!r}; use 'scott', 'silverman', a factor or a matrix.")
        return covariance * (count * rules[bandwidth]) ** (-2 / (size + 4))
    given = jnp.asarray(bandwidth, covariance.dtype)
    if given.shape not in ((), covariance.shape):
        raise ValueError(f"A bandwidth is one factor or a {size} x {size} covariance, not of shape {given.shape}.")
    return given if given.ndim else covariance * given**2
