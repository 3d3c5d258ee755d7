"""Evaluation in batches of one fixed shape, so that a kernel compiles once whatever the data's length.

A batch is split over this process's devices. With several processes, they take batches in turn and share the results,
so all must make the same calls.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from forecastad_jax.training.sharding import Devices, from_every_process

Indices = Int[np.ndarray, " size"]
Kernel = Callable[[Any], PyTree]
Fetch = Callable[[np.ndarray], PyTree]

# Batches under way at once on one device. On an accelerator one is fetched while the other computes. On a CPU both
# compute: XLA's convolutions and fused loops keep little more than one core busy.
_LANES = 2


def padded_batches(length: int, size: int) -> Iterator[Indices]:
    """Indices in order, `size` at a time; the last batch is filled up with the last index."""
    for start in range(0, length, size):
        yield np.minimum(np.arange(start, start + size), length - 1)


def stream_batches(kernel: Kernel, fetch: Fetch, length: int, size: int) -> Iterator[tuple[Indices, PyTree]]:
    """Each of `padded_batches` with `kernel(fetch(indices))`, in order. Both functions must be thread-safe.

    `size` is rounded up to a multiple of the number of devices.
    """
    devices = Devices.local()

    def work(indices: Indices) -> tuple[Indices, PyTree]:
        return indices, kernel(devices.split(fetch, indices))

    batches = padded_batches(length, devices.even(size))
    first = work(next(batches))  # here, so that the kernel compiles once and one batch needs no other process
    if jax.process_count() > 1:
        yield from itertools.chain([first], _in_turns(work, batches, devices))
    elif len(devices) > 1:  # programs that span devices must start in one order, so from one thread
        yield from ahead(itertools.chain([first], map(work, batches)), _LANES)
    elif length <= size:
        yield first
    else:
        with ThreadPoolExecutor(_LANES) as pool:
            rest = (pool.submit(lambda at: jax.block_until_ready(work(at)), indices) for indices in batches)
            started = itertools.chain([pool.submit(jax.block_until_ready, first)], rest)
            yield from map(Future.result, ahead(started, _LANES))


def ahead(started: Iterator[Any], count: int) -> Iterator[Any]:
    """The same items, each once the `count` after it have been started."""
    under_way = deque(itertools.islice(started, count))
    while under_way:
        under_way.extend(itertools.islice(started, 1))
        yield under_way.popleft()


def _in_turns(
    work: Callable[[Indices], tuple[Indices, PyTree]], batches: Iterator[Indices], devices: Devices
) -> Iterator[tuple[Indices, PyTree]]:
    while group := list(itertools.islice(batches, jax.process_count())):
        results = from_every_process(jax.device_get(work(group[jax.process_index() % len(group)])[1]))
        yield from zip(group, map(devices.replicate, results), strict=False)


def map_batches(kernel: Kernel, fetch: Fetch, length: int, size: int) -> Any:
    """`kernel(fetch(indices))` over `length` items, joined along axis 0 on the host."""
    joined: list[np.ndarray] = []
    for indices, result in stream_batches(kernel, fetch, length, size):
        parts, structure = jax.tree.flatten(jax.device_get(result))
        joined = joined or [np.empty((length, *part.shape[1:]), part.dtype) for part in parts]
        for whole, part in zip(joined, parts, strict=True):
            whole[indices[0] : indices[0] + len(indices)] = part[: length - indices[0]]
    return jax.tree.unflatten(structure, joined)
