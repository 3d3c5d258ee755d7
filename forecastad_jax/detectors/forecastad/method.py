"""What the three forecasters have in common, and the driver that runs one over frames.

Scoring is two pure functions. `observe` looks at each frame alone, so it runs in parallel and only once a frame.
`advance` carries a state of fixed size through time. A stream is the same code on batches of one frame.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Real
from ml_collections import ConfigDict

from forecastad_jax.detectors.forecastad.footage import Footage
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.timeline import Ticks, Timeline
from forecastad_jax.training.batching import stream_batches
from forecastad_jax.training.loop import Trainer
from forecastad_jax.training.sharding import Devices

Params = dict[str, Any]

BATCH = 32


class Verdicts(NamedTuple):
    """What a forecaster makes of frames. Images are on the model's scale and grid.

    Attributes:
        heads: The forecaster's own statistics of the frame, such as those that the score is made of.
        anomaly: Where the frame is unusual; normal validation frames reach about 1.
    """

    score: Float[Array, " frames"]
    heads: Float[Array, "frames heads"]
    forecast: Float[Array, "frames rows columns"]
    spread: Float[Array, "frames rows columns"]
    anomaly: Float[Array, "frames rows columns"]


@dataclass(frozen=True)
class Forecaster(ABC):
    """Pure functions of `(params, inputs)`. The fields are sizes and constants, so equal forecasters share kernels."""

    expectation: ClassVar[str] = "forecast"  # what evidence calls the frame that was expected

    lens: Lens
    timeline: Timeline

    @classmethod
    @abstractmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "Forecaster":
        """The forecaster that the settings describe."""

    @abstractmethod
    def fit(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """Learn from the footage, leaving its calibration frames alone."""

    @abstractmethod
    def observe(self, params: Params, frames: Float[Array, "frames rows columns"]) -> PyTree:
        """What `advance` needs to know of each prepared frame."""

    @abstractmethod
    def initial_state(self, params: Params) -> PyTree:
        """Host arrays of the state's shapes; the first frame opens a cycle, which overwrites their values."""

    @abstractmethod
    def advance(self, params: Params, state: PyTree, observed: PyTree, ticks: Ticks) -> tuple[PyTree, Verdicts]:
        """Judge consecutive frames."""

    def cause(self, heads: Float[np.ndarray, " heads"]) -> str:
        """In words, what drove a frame's score."""
        return f"The frame differs from its {self.expectation}"

    def run(
        self, params: Params, fetch: Callable[[np.ndarray], np.ndarray], ticks: Ticks, *fields: str
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """The named `Verdicts` of the raw frames `fetch(indices)`, a batch at a time."""
        devices, length, pictures = Devices.local(), len(ticks.tau), not set(fields) <= {"score", "heads"}
        params, state = devices.replicate((params, self.initial_state(params)))
        for indices, observed in stream_batches(functools.partial(_observe, self, params), fetch, length, BATCH):
            inputs = devices.replicate((state, observed, ticks.take(indices)))
            state, verdicts = _advance(self, pictures, params, *inputs)
            outputs = jax.device_get([getattr(verdicts, field) for field in fields])
            yield tuple(output[: length - indices[0]] for output in outputs)

    def collect(
        self, params: Params, fetch: Callable[[np.ndarray], np.ndarray], ticks: Ticks, *fields: str
    ) -> list[np.ndarray]:
        """`run`, with the batches joined."""
        return [np.concatenate(parts) for parts in zip(*self.run(params, fetch, ticks, *fields), strict=True)]

    def replay(self, params: Params, footage: Footage, frames: np.ndarray, *fields: str) -> Iterator[tuple]:
        """`run` over some frames of the footage, each unbroken stretch of them starting without context."""
        ticks = footage.ticks.take(frames)
        ticks = ticks._replace(opens=ticks.opens | (np.diff(frames, prepend=-2) != 1), lateness=0 * ticks.lateness)
        return self.run(params, lambda at: footage.raw(frames[at]), ticks, *fields)


@functools.partial(jax.jit, static_argnums=0)
def _observe(forecaster: Forecaster, params: Params, frames: Real[Array, "frames height width"]) -> PyTree:
    return forecaster.observe(params, forecaster.lens(frames))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    forecaster: Forecaster, pictures: bool, params: Params, state: PyTree, observed: PyTree, ticks: Ticks
) -> tuple[PyTree, Verdicts]:
    """Pictures that are not asked for are never computed."""
    state, verdicts = forecaster.advance(params, state, observed, ticks)
    return state, verdicts if pictures else Verdicts(verdicts.score, verdicts.heads, *[jnp.zeros(0)] * 3)


@functools.partial(jax.jit, static_argnums=0)
def score_frames(
    forecaster: Forecaster, params: Params, state: PyTree, frames: Real[Array, "frames height width"], ticks: Ticks
) -> tuple[PyTree, Float[Array, " frames"]]:
    """The whole way from raw frames to scores, as one function."""
    state, verdicts = _advance(forecaster, False, params, state, _observe(forecaster, params, frames), ticks)
    return state, verdicts.score
