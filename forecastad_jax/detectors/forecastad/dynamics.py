"""How a frame's code moves: the training of `nn.CodeForecaster`, from an earlier frame of any age or the time alone."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from forecastad_jax.detectors.frames.scorer import Params
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.nn import CodeForecaster, CodeQuery, code_forecast_loss
from forecastad_jax.nn.code_forecaster import AGES, OLDEST, CodeForecast, next_anchor
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer

NO_ANCHOR = 2.0 * OLDEST
"""The age of a context that does not exist."""

_PAIRS = 100_000
_MOST_PASSES = 5  # over the fitting frames in an epoch, so that few frames train quickly
_UNANCHORED = 0.2  # the share of the pairs that are forecast from the time alone


class CodeHistory(NamedTuple):
    """Each training frame's code, its time since the previous frame in usual gaps, and its `CodeQuery.delta`."""

    codes: Float[np.ndarray, "frames components"]
    gaps: Float[np.ndarray, " frames"]
    delta: Float[np.ndarray, " frames"]


def forecast(params: Params, query: CodeQuery, level: Float[Array, ""]) -> CodeForecast:
    """The forecast of one code."""
    result: Any = CodeForecaster().apply({"params": params["weights"]}, params["usual"], query, level)
    return result


def fit(training: TrainingFrames, history: CodeHistory, schedule: Schedule, trainer: Trainer) -> Params:
    """Train on pairs of an anchor and a later frame, their distances spread evenly on a log scale."""
    begins_a_run = training.first == np.arange(len(training))
    anchors = np.asarray(_anchors(history.codes, np.where(begins_a_run, np.float32(np.inf), history.gaps)))
    elapsed, rng = np.cumsum(history.gaps, dtype=np.float64), np.random.default_rng(trainer.seed)

    def pairs(part: Part, count: int) -> Examples:
        targets = rng.choice(training.where(part), count)
        room = np.minimum(targets - training.first[targets], OLDEST)
        sources = targets - np.minimum(((room + 1.0) ** rng.random(count)).astype(int), room)
        unanchored = (room == 0) | (rng.random(count) < _UNANCHORED)
        ages = np.where(unanchored, NO_ANCHOR, elapsed[targets] - elapsed[sources]).astype(np.float32)

        def fetch(at: np.ndarray) -> tuple[CodeQuery, np.ndarray]:
            return CodeQuery(anchors[sources[at]], ages[at], history.delta[targets[at]]), history.codes[targets[at]]

        return Examples(count, fetch)

    supported = math.ceil(_MOST_PASSES * len(training.where(Part.FIT)) / schedule.batch_size)
    schedule = replace(schedule, steps_per_epoch=min(schedule.steps_per_epoch or supported, supported))
    usual = _usual_changes(training, history.codes)
    weights = _initial_weights(trainer.key("weights"), usual)
    fitting, stopping = pairs(Part.FIT, _PAIRS), pairs(Part.STOP, 16 * schedule.batch_size)
    trained = trainer.train("forecast", _objective, weights, fitting, stopping, schedule, usual)
    return {"weights": trained.params, "usual": usual}


def _objective(params: PyTree, stats: PyTree, batch: tuple, key: PRNGKeyArray, training: bool) -> tuple[Array, PyTree]:
    """`code_forecast_loss` of a batch of pairs, as the trainer calls it. The statistics are the usual changes."""

    def one(query: CodeQuery, code: Array) -> Array:
        return code_forecast_loss(forecast({"weights": params, "usual": stats}, query, code[0]), code)

    return jax.vmap(one)(*batch), stats


def _usual_changes(training: TrainingFrames, codes: np.ndarray) -> Float[np.ndarray, "ages components"]:
    """The root-mean-square change over each of `AGES`; past the longest run, that of unrelated frames."""
    frames, rows = training.where(Part.FIT), []
    for age in AGES:
        later = frames[frames - age >= training.first[frames]]
        rows.append(np.sqrt(np.mean((codes[later] - codes[later - age]) ** 2, axis=0)) if len(later) else 1.0)
    table = np.stack([np.broadcast_to(row, codes.shape[1]) for row in rows])
    return np.maximum(np.maximum.accumulate(table), 1e-4).astype(np.float32)


@jax.jit
def _anchors(
    codes: Float[Array, "frames components"], ages: Float[Array, " frames"]
) -> Float[Array, "frames 3 components"]:
    def step(anchor: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        anchor = next_anchor(anchor, *frame)
        return anchor, anchor

    return lax.scan(step, jnp.zeros((3, codes.shape[1])), (codes, ages))[1]


@jax.jit
def _initial_weights(key: PRNGKeyArray, usual: Array) -> PyTree:
    zero = jnp.zeros(())
    return CodeForecaster().init(key, usual, CodeQuery(jnp.zeros((3, usual.shape[1])), zero, zero), zero)["params"]
