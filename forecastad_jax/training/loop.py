"""The one training loop: jitted Adam steps, early stopping on held-out normal data, and a stop on non-finite loss."""

import dataclasses
import functools
import logging
import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from forecastad_jax.errors import TrainingError
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.progress import progress

log = logging.getLogger(__name__)

_STEPS_BETWEEN_CHECKS = 25  # reading the loss waits for the device, so it is not read at every step
_WARM_UP = 0.03  # share of a cosine schedule


class Loss(Protocol):
    """Each example's loss, and the updated statistics (such as batch norm's; `{}` where there are none).

    Equal losses share their compiled step, so make it a module-level function or a frozen dataclass.
    """

    def __call__(
        self, params: PyTree, stats: PyTree, batch: PyTree, key: PRNGKeyArray, training: bool
    ) -> tuple[Float[Array, " batch"], PyTree]:
        """Evaluate one batch."""


class Examples(NamedTuple):
    """`length` examples; `fetch(indices)` builds a batch on the host, always the same for the same indices."""

    length: int
    fetch: Callable[[Int[np.ndarray, " batch"]], PyTree]

    @classmethod
    def of(cls, arrays: PyTree) -> "Examples":
        """The rows of an array, or of a pytree of equally long arrays."""
        arrays = jax.device_get(arrays)
        return cls(len(jax.tree.leaves(arrays)[0]), lambda indices: jax.tree.map(lambda x: x[indices], arrays))


@dataclass(frozen=True)
class Schedule:
    """How to train.

    Attributes:
        weight_decay: An L2 term added to the gradient, as in PyTorch's Adam.
        steps_per_epoch: Steps between two held-out evaluations; None is one pass over the examples.
        early_stopping_delta: The relative fall in held-out loss that counts as progress.
    """

    epochs: int
    batch_size: int
    learning_rate: float
    learning_rate_decay: str = "none"
    weight_decay: float = 0.0
    clip_norm: float | None = None
    steps_per_epoch: int | None = None
    early_stopping_patience: int = 10
    early_stopping_delta: float = 0.0

    @classmethod
    def from_config(cls, config: Mapping[str, Any], **changes: Any) -> "Schedule":
        """The config's training settings, with `changes` on top."""
        return cls(**{f.name: config[f.name] for f in dataclasses.fields(cls) if f.name in config} | changes)

    def rate(self, step: int, total: int) -> float:
        """The learning rate of step `step` out of `total`."""
        if self.learning_rate_decay == "none":
            return self.learning_rate
        warmth = min(1.0, (step + 1) / (_WARM_UP * total))
        return self.learning_rate * warmth * (1 + math.cos(math.pi * step / total)) / 2


class TrainState(NamedTuple):
    """What one step hands to the next. `loss_sum` runs over the current epoch."""

    params: PyTree
    stats: PyTree
    optimizer: optax.OptState
    loss_sum: Float[Array, ""]


class Trained(NamedTuple):
    """The weights of the epoch with the lowest held-out loss, and each epoch's (training, held-out) loss."""

    params: PyTree
    stats: PyTree
    held_out_loss: float
    history: list[tuple[float, float]]


def _optimizer(regularisation: tuple[float, float | None]) -> optax.GradientTransformation:
    weight_decay, clip_norm = regularisation
    clip = optax.identity() if clip_norm is None else optax.clip_by_global_norm(clip_norm)
    return optax.chain(clip, optax.add_decayed_weights(weight_decay), optax.scale_by_adam())


@functools.partial(jax.jit, static_argnums=(0, 1))
def train_step(
    loss: Loss,
    regularisation: tuple[float, float | None],
    state: TrainState,
    batch: PyTree,
    key: PRNGKeyArray,
    step: Int[Array, ""],
    rate: Float[Array, ""],
) -> TrainState:
    """One Adam step. Its randomness depends only on `key` and the step's number."""

    def mean_loss(params: PyTree) -> tuple[Float[Array, ""], PyTree]:
        losses, stats = loss(params, state.stats, batch, jax.random.fold_in(key, step), True)
        return losses.mean(), stats

    (value, stats), gradients = jax.value_and_grad(mean_loss, has_aux=True)(state.params)
    directions, optimizer = _optimizer(regularisation).update(gradients, state.optimizer, state.params)
    params = jax.tree.map(lambda weight, direction: weight - rate * direction, state.params, directions)
    return TrainState(params, stats, optimizer, state.loss_sum + value)


@functools.partial(jax.jit, static_argnums=0)
def initial_state(regularisation: tuple[float, float | None], params: PyTree, stats: PyTree) -> TrainState:
    return TrainState(params, stats, _optimizer(regularisation).init(params), jnp.zeros((), jnp.float32))


@functools.partial(jax.jit, static_argnums=0)
def _losses(loss: Loss, params: PyTree, stats: PyTree, key: PRNGKeyArray, batch: PyTree) -> Float[Array, " batch"]:
    return loss(params, stats, batch, key, False)[0]


class _Order:
    """An endless shuffle: a fresh permutation for each pass, addressed by step number alone."""

    def __init__(self, length: int, batch_size: int, seed: list[int]) -> None:
        self._length, self._batch_size = length, batch_size
        self._permutation = functools.lru_cache(2)(lambda lap: np.random.default_rng([*seed, lap]).permutation(length))

    def __getitem__(self, step: int) -> Int[np.ndarray, " batch"]:
        laps, places = np.divmod(step * self._batch_size + np.arange(self._batch_size), self._length)
        return np.concatenate([self._permutation(lap)[places[laps == lap]] for lap in range(laps[0], laps[-1] + 1)])


@dataclass(frozen=True)
class Trainer:
    """Trains the stages of one fit, each with randomness of its own that follows from `seed` and its name."""

    seed: int

    def key(self, purpose: str) -> PRNGKeyArray:
        """A key for one named use, such as a network's initialisation."""
        return jax.random.fold_in(jax.random.key(self.seed), zlib.crc32(purpose.encode()))

    def train(
        self,
        stage: str,
        loss: Loss,
        params: PyTree,
        examples: Examples,
        held_out: Examples,
        schedule: Schedule,
        stats: PyTree = None,
    ) -> Trained:
        """Minimise `loss` on `examples` until `held_out` stops improving.

        Every batch is full: one that reaches the end of a pass continues into the next, so the step compiles once.

        Raises:
            TrainingError: If the training loss, or every held-out loss, is not finite.
        """
        steps = schedule.steps_per_epoch or math.ceil(examples.length / schedule.batch_size)
        total = steps * schedule.epochs
        regularisation = (schedule.weight_decay, schedule.clip_norm)
        key = self.key(stage)
        order = _Order(examples.length, schedule.batch_size, [self.seed, zlib.crc32(stage.encode())])
        state = initial_state(regularisation, params, {} if stats is None else stats)
        history: list[tuple[float, float]] = []
        best = Trained(state.params, state.stats, math.inf, history)
        stale = 0
        with progress(stage, total) as show:
            for epoch in range(schedule.epochs):
                state = state._replace(loss_sum=jax.device_put(np.float32(0)))
                for done, step in enumerate(range(epoch * steps, (epoch + 1) * steps), start=1):
                    inputs = examples.fetch(order[step]), np.int32(step), np.float32(schedule.rate(step, total))
                    batch, number, rate = jax.device_put(inputs)
                    state = train_step(loss, regularisation, state, batch, key, number, rate)
                    if done % _STEPS_BETWEEN_CHECKS == 0 or done == steps:
                        mean = _checked(float(jax.device_get(state.loss_sum)) / done, f"by step {step + 1}", stage)
                        show(step + 1, f"loss {mean:.4g}")
                evaluate = functools.partial(_losses, loss, state.params, state.stats, key)
                losses = map_batches(evaluate, held_out.fetch, held_out.length, schedule.batch_size)
                current = float(losses.mean(dtype=np.float64))
                history.append((mean, current))
                gain = best.held_out_loss - current
                stale = 0 if gain > schedule.early_stopping_delta * abs(current) else stale + 1
                if gain > 0:
                    best = Trained(state.params, state.stats, current, history)
                if stale >= schedule.early_stopping_patience:
                    break
        _checked(best.held_out_loss, "on the held-out data", stage)
        log.info("%s: best held-out loss %.4g in %d epochs", stage, best.held_out_loss, len(history))
        return best


def _checked(loss: float, where: str, stage: str) -> float:
    if not math.isfinite(loss):
        raise TrainingError(
            f"The loss of {stage} is not finite {where}; lower `learning_rate`, or look for wild values in the data."
        )
    return loss
