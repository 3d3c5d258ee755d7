"""Nearest neighbours by brute force, for every detector that remembers normal examples."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

NORM_ORDERS = {"chebyshev": math.inf, "euclidean": 2, "manhattan": 1}
_BLOCK = 32


def squared_distances(
    queries: Float[Array, "queries features"], bank: Float[Array, "bank features"]
) -> Float[Array, "queries bank"]:
    """|q - b|^2 = |q|^2 - 2 q.b + |b|^2, by one matrix product. It ranks well, but rounds small distances away."""
    products = jnp.dot(queries, bank.T, precision="highest")
    return jnp.square(queries).sum(1)[:, None] - 2 * products + jnp.square(bank).sum(1)[None]


def distances(
    query: Float[Array, " features"], bank: Float[Array, "bank features"], metric: str = "euclidean"
) -> Float[Array, " bank"]:
    """|q - b| in one of `NORM_ORDERS`, without that rounding. The gradient at a distance of 0 is 0."""
    differences = bank - query[None]
    if metric != "euclidean":
        return jnp.linalg.norm(differences, NORM_ORDERS[metric], axis=1)
    squares = jnp.square(differences).sum(1)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def nearest(
    queries: Float[Array, "queries features"],
    bank: Float[Array, "bank features"],
    count: int = 1,
    metric: str = "euclidean",
    excluded: Bool[Array, "queries bank"] | None = None,
) -> Int[Array, "queries count"]:
    """The rows of `bank` that are nearest to each query, the nearest first, leaving out the `excluded` pairs."""
    if metric == "euclidean":
        gaps = squared_distances(queries, bank)
    else:
        gaps = lax.map(lambda query: distances(query, bank, metric), queries)
    if excluded is not None:
        gaps = jnp.where(excluded, jnp.inf, gaps)
    return _lowest(gaps)[:, None] if count == 1 else lax.top_k(-gaps, count)[1]


def _lowest(gaps: Float[Array, "queries bank"]) -> Int[Array, " queries"]:
    """`gaps.argmin(1)`, by way of the block with the lowest minimum, since a CPU vectorises `min` and not `argmin`."""
    queries, bank = gaps.shape
    filled = jnp.pad(gaps, ((0, 0), (0, -bank % _BLOCK)), constant_values=jnp.inf)
    blocks = filled.reshape(queries, -(-bank // _BLOCK), _BLOCK)
    best = blocks.min(2).argmin(1)
    return _BLOCK * best + jnp.take_along_axis(blocks, best[:, None, None], axis=1)[:, 0].argmin(1)
