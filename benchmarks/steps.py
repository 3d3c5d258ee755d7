"""The step that training takes, as a call to time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from forecastad_jax.training.step import Feed, StepConfig, TrainState, initial_state, train_steps


def stepping(recipe: StepConfig, params: Any, stats: Any, batch: Any) -> Callable[[], TrainState]:
    """Each call takes one more step on the same batch, from host memory."""
    feed = Feed(jax.tree.map(lambda rows: rows[:, None], batch), np.float32([1e-3]), np.int32([0, 1]))
    state, key = initial_state(recipe, *jax.device_get((params, stats))), np.zeros(2, np.uint32)

    def step() -> TrainState:
        nonlocal state
        state = train_steps(recipe, state, key, feed)
        return state

    return step
