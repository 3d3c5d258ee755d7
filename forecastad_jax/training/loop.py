"""The one training loop: jitted Adam steps, early stopping on held-out normal data, and a stop on non-finite loss."""

import dataclasses
import functools
import logging
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from forecastad_jax.errors import TrainingError
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.progress import progress
from forecastad_jax.training.run import Run
from forecastad_jax.training.sharding import Devices, across_processes
from forecastad_jax.training.step import Loss, Recipe, TrainState, held_out_losses, initial_state, train_step

log = logging.getLogger(__name__)

_STEPS_BETWEEN_CHECKS = 25  # reading the loss waits for the device, so it is not read at every step
_WARM_UP = 0.03  # share of a cosine schedule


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


class Trained(NamedTuple):
    """The weights of the epoch with the lowest held-out loss, and each epoch's (training, held-out) loss."""

    params: PyTree
    stats: PyTree
    held_out_loss: float
    history: list[tuple[float, float]]


class _Order:
    """An endless shuffle: a fresh permutation for each pass, addressed by step number alone."""

    def __init__(self, length: int, batch_size: int, seed: list[int]) -> None:
        self._length, self._batch_size = length, batch_size
        self._permutation = functools.lru_cache(2)(lambda lap: np.random.default_rng([*seed, lap]).permutation(length))

    def __getitem__(self, step: int) -> Int[np.ndarray, " batch"]:
        laps, places = np.divmod(step * self._batch_size + np.arange(self._batch_size), self._length)
        return np.concatenate([self._permutation(lap)[places[laps == lap]] for lap in range(laps[0], laps[-1] + 1)])


class _Progress(NamedTuple):
    """All that a stage needs to go on. `losses` has each finished epoch's training and held-out loss."""

    state: TrainState
    best: tuple[PyTree, PyTree]
    step: int
    losses: Float[np.ndarray, "epochs 2"]


@dataclass(frozen=True)
class Trainer:
    """Trains the stages of one fit, each with randomness of its own that follows from `seed` and its name."""

    seed: int
    run: Run | None = None

    def key(self, purpose: str) -> PRNGKeyArray:
        """A key for one named use, such as a network's initialisation."""
        return jax.random.fold_in(jax.random.key(self.seed), zlib.crc32(purpose.encode()))

    @across_processes()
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
        """Minimise `loss` on `examples` until `held_out` stops improving, on the devices of all processes.

        Every batch is full: one that reaches the end of a pass continues into the next, so the step compiles once.

        Raises:
            TrainingError: If the training loss, or every held-out loss, is not finite.
        """
        steps = schedule.steps_per_epoch or math.ceil(examples.length / schedule.batch_size)
        total, devices, local = steps * schedule.epochs, Devices.everywhere(), Devices.local()
        recipe = Recipe(loss, schedule.batch_size, schedule.weight_decay, schedule.clip_norm, devices)
        order = _Order(examples.length, schedule.batch_size, [self.seed, zlib.crc32(stage.encode())])
        seed = jax.random.key_data(self.key(stage))
        key, local_key, zero = devices.replicate(seed), local.replicate(seed), devices.replicate(np.float32(0))
        state = initial_state(recipe, *jax.device_get((params, {} if stats is None else stats)))
        start = _Progress(state, state[:2], 0, np.zeros((schedule.epochs, 2)))
        with self.run.stage(start) if self.run else nullcontext(start) as resumed, progress(stage, total) as show:
            state, best = devices.replicate(resumed.state), local.replicate(resumed.best)
            step, losses = int(resumed.step), resumed.losses.copy()
            self._plot(stage, steps, losses, range(step // steps))
            while step % steps or (step < total and not _has_stalled(losses[: step // steps, 1], schedule)):
                number, rate = devices.replicate((np.int32(step), np.float32(schedule.rate(step, total))))
                state = train_step(recipe, state, devices.split(examples.fetch, order[step]), key, number, rate)
                (epoch, done), step = divmod(step, steps), step + 1
                if step % steps and step % _STEPS_BETWEEN_CHECKS and not (self.run and self.run.is_due()):
                    continue
                mean = _checked(float(jax.device_get(state.loss_sum)) / (done + 1), f"by step {step}", stage)
                show(step, f"loss {mean:.4g}")
                if step % steps == 0:
                    weights = local.replicate(state[:2] if devices == local else jax.device_get(state[:2]))
                    evaluate = functools.partial(held_out_losses, loss, *weights, local_key)
                    each = map_batches(evaluate, held_out.fetch, held_out.length, schedule.batch_size)
                    losses[epoch] = mean, np.nan_to_num(each.mean(dtype=np.float64), nan=np.inf, posinf=np.inf)
                    best = weights if losses[: epoch + 1, 1].argmin() == epoch else best
                    state = state._replace(loss_sum=zero)
                    self._plot(stage, steps, losses, [epoch])
                if self.run:
                    self.run.keep(_Progress(state, best, step, losses.copy()))
        history = losses[: step // steps]
        lowest = _checked(float(history[:, 1].min()), "on the held-out data", stage)
        log.info("%s: best held-out loss %.4g in %d epochs", stage, lowest, len(history))
        return Trained(best[0], best[1], lowest, list(map(tuple, history.tolist())))

    def _plot(self, stage: str, steps: int, losses: Float[np.ndarray, "epochs 2"], epochs: Sequence[int]) -> None:
        if self.run and epochs:
            self.run.plot(stage, [((epoch + 1) * steps, tuple(losses[epoch])) for epoch in epochs])


def _has_stalled(losses: Float[np.ndarray, " epochs"], schedule: Schedule) -> bool:
    """Whether the last epochs, as many as the patience, all failed to improve enough on those before them."""
    lowest, stale = math.inf, 0
    for loss in losses.tolist():
        stale = 0 if lowest - loss > schedule.early_stopping_delta * abs(loss) else stale + 1
        lowest = min(lowest, loss)
    return stale >= schedule.early_stopping_patience


def _checked(loss: float, where: str, stage: str) -> float:
    if not math.isfinite(loss):
        raise TrainingError(
            f"The loss of {stage} is not finite {where}; lower `learning_rate`, or look for wild values in the data."
        )
    return loss
