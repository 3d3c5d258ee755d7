"""`scorer.step` for the host, which calls it once for each item, and so feels every argument."""

import functools
import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from forecastad_jax.detectors.precise import Precise
from forecastad_jax.detectors.scorer import Scorer

_MOST_BUILT_IN = 2**21  # bytes of params; larger constants take long to compile, and gain little


@dataclass(frozen=True, eq=False)
class _Program:
    """A scorer, with the params that are compiled into it if any. Equal ones share their compiled step."""

    scorer: Scorer
    built_in: PyTree = None
    digest: bytes = b""

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and (self.digest, self.scorer) == (other.digest, other.scorer)


@dataclass(frozen=True, eq=False)
class Stepper:
    """Small params become constants: they need not be passed, and XLA computes once what depends on them alone."""

    program: _Program
    passed: PyTree

    @classmethod
    def of(cls, scorer: Scorer, params: PyTree) -> "Stepper":
        """For one model."""
        if sum(leaf.nbytes for leaf in jax.tree.leaves(params)) > _MOST_BUILT_IN:
            return cls(_Program(scorer), params)
        built_in = jax.device_get(params)
        digest = hashlib.sha256(str(jax.tree.map(lambda leaf: f"{leaf.dtype}{leaf.shape}", built_in)).encode())
        for leaf in jax.tree.leaves(built_in):
            digest.update(leaf.tobytes())
        return cls(_Program(scorer, built_in, digest.digest()), None)

    def __call__(self, state: PyTree, item: PyTree, time: Precise | None) -> tuple[PyTree, float]:
        """The next state and the score."""
        state, score = _step(self.program, self.passed, state, _packed(item), _packed(time))
        return state, np.asarray(score).item()


class _Pair(NamedTuple):
    """A `Precise` in one array, which is one transfer less."""

    parts: Float[Array | np.ndarray, "2 *shape"]


def _packed(value: PyTree) -> PyTree:
    return _Pair(np.array(value)) if isinstance(value, Precise) else value


def _unpacked(value: PyTree) -> PyTree:
    return Precise(*value.parts) if isinstance(value, _Pair) else value


@functools.partial(jax.jit, static_argnums=0)
def _step(
    program: _Program, passed: PyTree, state: PyTree, item: PyTree, time: PyTree
) -> tuple[PyTree, Float[Array, ""]]:
    params = jax.tree.map(jnp.asarray, program.built_in) if program.digest else passed
    return program.scorer.step(params, state, _unpacked(item), _unpacked(time))
