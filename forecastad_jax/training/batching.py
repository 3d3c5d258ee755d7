"""Evaluation in batches of one fixed shape, so that a kernel compiles once whatever the data's length."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

# Batches under way at once. On an accelerator one is fetched while the other computes. On a CPU both compute:
# XLA's convolutions and fused loops keep little more than one core busy.
_LANES = 2


def padded_batches(length: int, size: int) -> Iterator[Int[np.ndarray, " size"]]:
    """Indices in order, `size` at a time; the last batch is filled up with the last index."""
    for start in range(0, length, size):
        yield np.minimum(np.arange(start, start + size), length - 1)


def stream_batches(
    kernel: Callable[[Any], PyTree], fetch: Callable[[np.ndarray], PyTree], length: int, size: int
) -> Iterator[tuple[Int[np.ndarray, " size"], PyTree]]:
    """Each of `padded_batches` with `kernel(fetch(indices))`, in order. Both functions must be thread-safe."""

    def work(indices: np.ndarray) -> tuple[np.ndarray, PyTree]:
        return indices, jax.block_until_ready(kernel(jax.device_put(fetch(indices))))

    batches = padded_batches(length, size)
    yield work(next(batches))  # alone, so that the kernel compiles once
    with ThreadPoolExecutor(_LANES) as pool:
        under_way: deque[Future[tuple[np.ndarray, PyTree]]] = deque()
        for indices in batches:
            under_way.append(pool.submit(work, indices))
            if len(under_way) > _LANES:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()


def map_batches(kernel: Callable[[Any], PyTree], fetch: Callable[[np.ndarray], PyTree], length: int, size: int) -> Any:
    """`kernel(fetch(indices))` over `length` items, joined along axis 0 on the host."""
    parts = [jax.device_get(result) for _, result in stream_batches(kernel, fetch, length, size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:length], *parts)
