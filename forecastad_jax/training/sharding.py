"""Data parallelism: weights are on every device, and a batch is split between them along its first axis.

Training uses the devices of all processes as one mesh. Scoring uses each process's own, so a fitted model holds
ordinary local arrays. With one device, all of this is a plain `device_put`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, PyTree

Value = TypeVar("Value")

_AXIS = "forecastad_batch"  # of the mesh; no mesh of a user's has this name


@dataclass(frozen=True)
class Devices:
    """The devices that share a batch."""

    members: Sequence[Any]

    @classmethod
    def everywhere(cls) -> "Devices":
        """Those of all processes."""
        return cls(tuple(sorted(jax.devices(), key=lambda device: device.process_index)))

    @classmethod
    def local(cls) -> "Devices":
        """Those of this process."""
        return cls(tuple(jax.local_devices()))

    def __len__(self) -> int:
        return len(self.members)

    def _sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.members), (_AXIS,)), PartitionSpec(*axes))

    def _put(self, local: Any, *axes: str) -> jax.Array:
        sharding = self._sharding(*axes)
        if sharding.is_fully_addressable:
            return jax.device_put(local, sharding)
        return jax.make_array_from_process_local_data(sharding, np.asarray(jax.device_get(local)))

    def even(self, size: int) -> int:
        """The least batch size from `size` on that divides evenly."""
        return size + -size % len(self)

    def replicate(self, tree: PyTree) -> PyTree:
        """A copy on every device. All processes must pass the same values."""
        return jax.device_put(tree) if len(self) == 1 else jax.tree.map(self._put, tree)

    def split(self, fetch: Callable[[np.ndarray], PyTree], indices: Int[np.ndarray, " batch"]) -> PyTree:
        """`fetch(indices)`, filled up to an even size. Each process fetches only the rows of its own devices."""
        if len(self) == 1:
            return jax.device_put(fetch(indices))
        shares = np.resize(indices, self.even(len(indices))).reshape(len(self), -1)
        own = shares[[device.process_index == jax.process_index() for device in self.members]].ravel()
        return jax.tree.map(lambda rows: self._put(rows, _AXIS), fetch(own))

    def trim(self, batch: PyTree, size: int) -> PyTree:
        """Under `jit`: a `split` batch without its filling, so that no mean or batch statistic sees a row twice."""
        if len(self) == 1:
            return batch
        return jax.tree.map(lambda rows: jax.lax.with_sharding_constraint(rows[:size], self._sharding(_AXIS)), batch)

    def sharing(self) -> AbstractContextManager[Any]:
        """Under `jit`: around pure code that marks with `shared_out` what the devices can divide between them."""
        return nullcontext() if len(self) == 1 else jax.sharding.use_abstract_mesh(self._sharding().mesh.abstract_mesh)

    def whole(self, tree: PyTree) -> PyTree:
        """Under `jit`: keep results replicated, so that they fit the next call as they are."""
        return tree if len(self) == 1 else jax.lax.with_sharding_constraint(tree, self._sharding())


def shared_out(rows: PyTree) -> PyTree:
    """Within `Devices.sharing`, each device goes on with its share of axis 0. Anywhere else this does nothing."""
    if _AXIS not in jax.sharding.get_abstract_mesh().axis_names:
        return rows
    return jax.lax.with_sharding_constraint(rows, PartitionSpec(_AXIS))


def by_platform(*, cpu: Value, accelerator: Value) -> Value:
    """A CPU works best on what fits its cache, and a GPU or TPU on much at once."""
    return cpu if jax.default_backend() == "cpu" else accelerator


def is_writer() -> bool:
    """Whether this is the one process that writes logs and results."""
    return jax.process_index() == 0


@contextmanager
def across_processes() -> Iterator[None]:
    """Around calls of programs that span processes: compile them without source locations.

    Under JAX 0.12, processes wait for each other for ever unless their programs are equal down to the tracebacks in
    them, which differ with the call stack and with the folder that the package is installed in.
    """
    setting = "jax_traceback_in_locations_limit"
    before = getattr(jax.config, setting)
    jax.config.update(setting, 0 if jax.process_count() > 1 else before)
    try:
        yield
    finally:
        jax.config.update(setting, before)


def from_every_process(tree: PyTree) -> list[PyTree]:
    """Each process's host arrays, in the order of the processes. All must call this, with equal shapes."""
    if jax.process_count() == 1:
        return [tree]
    with jax.transfer_guard("allow"), across_processes():
        gathered = multihost_utils.process_allgather(tree)
    return [jax.tree.map(lambda rows, rank=rank: rows[rank], gathered) for rank in range(jax.process_count())]


def wait_for_all() -> None:
    """Return once every process has come this far."""
    from_every_process(0)
