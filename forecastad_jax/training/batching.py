"""Evaluation in batches of one fixed shape, so that a kernel compiles once whatever the data's length."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree


def padded_batches(length: int, size: int) -> Iterator[tuple[Int[np.ndarray, " size"], int]]:
    """Indices in order, `size` at a time, and how many of them count; the last batch repeats the last index."""
    for start in range(0, length, size):
        yield np.minimum(np.arange(start, start + size), length - 1), min(size, length - start)


def map_batches(kernel: Callable[[Any], PyTree], fetch: Callable[[np.ndarray], PyTree], length: int, size: int) -> Any:
    """`kernel(fetch(indices))` over `length` items, joined along axis 0 on the host.

    One batch stays in flight while the next is fetched, so the device is kept busy and memory stays bounded.
    """
    parts: list[PyTree] = []
    for indices, _ in padded_batches(length, size):
        parts.append(kernel(jax.device_put(fetch(indices))))
        if len(parts) > 1:
            parts[-2] = jax.device_get(parts[-2])
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:length], *jax.device_get(parts))
