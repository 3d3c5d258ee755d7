"""The input side of training: which examples each step gets, and their way to the devices ahead of time."""

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from forecastad_jax.training.batching import ahead
from forecastad_jax.training.sharding import Devices, by_platform
from forecastad_jax.training.step import Feed

_BYTES_A_CALL = 2**26


class Examples(NamedTuple):
    """`length` examples; `fetch(indices)` builds a batch on the host, always the same for the same indices.

    Several threads may call it at once.
    """

    length: int
    fetch: Callable[[Int[np.ndarray, " batch"]], PyTree]

    @classmethod
    def of(cls, arrays: PyTree) -> "Examples":
        """The rows of an array, or of a pytree of equally long arrays."""
        arrays = jax.device_get(arrays)
        return cls(len(jax.tree.leaves(arrays)[0]), lambda indices: jax.tree.map(lambda x: x[indices], arrays))


class Order:
    """An endless shuffle: a fresh permutation for each pass, addressed by step number alone."""

    def __init__(self, length: int, batch_size: int, seed: list[int]) -> None:
        self._length, self.batch_size = length, batch_size
        self._permutation = functools.lru_cache(2)(lambda lap: np.random.default_rng([*seed, lap]).permutation(length))

    def __getitem__(self, step: int) -> Int[np.ndarray, " batch"]:
        laps, places = np.divmod(step * self.batch_size + np.arange(self.batch_size), self._length)
        return np.concatenate([self._permutation(lap)[places[laps == lap]] for lap in range(laps[0], laps[-1] + 1)])


def steps_a_call(examples: Examples, batch_size: int, most: int) -> int:
    """As many as `_BYTES_A_CALL` hold. A CPU takes one, since XLA computes gradients slower there inside a loop."""
    if by_platform(cpu=True, accelerator=False):
        return 1
    example = sum(leaf.nbytes for leaf in jax.tree.leaves(examples.fetch(np.zeros(1, np.int64))))
    return int(np.clip(_BYTES_A_CALL // (batch_size * example), 1, most))


@dataclass(frozen=True)
class Feeder:
    """Makes the `Feed` of up to `slots` consecutive steps, whose learning rates `rate` gives."""

    examples: Examples
    order: Order
    rate: Callable[[int], float]
    devices: Devices
    slots: int

    @contextmanager
    def feeding(self, calls: Iterable[range]) -> Iterator[Iterator[tuple[range, Feed]]]:
        """Each call's steps with their feed, which other threads prepare while the devices work."""
        threads = by_platform(cpu=1, accelerator=4)  # on a CPU, more would take cores from the steps
        pool = ThreadPoolExecutor(threads)
        try:
            started = (pool.submit(lambda steps: (steps, self.feed(steps)), steps) for steps in calls)
            yield map(Future.result, ahead(started, threads))
        finally:
            pool.shutdown(cancel_futures=True)

    def feed(self, steps: range) -> Feed:
        """On the devices. Spare slots repeat the last step, so that every call has one shape."""
        filled = np.minimum(steps.start + np.arange(self.slots), steps[-1]).tolist()
        indices = np.stack([self.order[step] for step in filled], axis=1)

        def fetch(rows: Int[np.ndarray, " rows"]) -> PyTree:
            batches = self.examples.fetch(indices[rows].ravel())
            return jax.tree.map(lambda flat: flat.reshape(len(rows), self.slots, *flat.shape[1:]), batches)

        rates = np.array([self.rate(step) for step in filled], np.float32)
        bounds = np.array([steps.start, steps.stop], np.int32)
        return Feed(self.devices.split(fetch, np.arange(len(indices))), *self.devices.replicate((rates, bounds)))
