"""The one training loop: jitted Adam steps, early stopping on held-out normal data, and a stop on non-finite loss."""

import dataclasses
import functools
import logging
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from forecastad_jax.errors import TrainingError
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.feeding import Examples, Feeder, Order, steps_a_call
from forecastad_jax.training.progress import progress
from forecastad_jax.training.run import Run
from forecastad_jax.training.sharding import Devices, across_processes
from forecastad_jax.training.step import (
    Feed,
    Loss,
    StepConfig,
    TrainState,
    copy_of,
    held_out_losses,
    initial_state,
    train_steps,
)

log = logging.getLogger(__name__)

_STEPS_BETWEEN_CHECKS = 25  # reading the loss waits for the device, so it is not read at every step
_WARM_UP = 0.03  # share of a cosine schedule


@dataclass(frozen=True)
class Schedule:
    """How to train.

    Attributes:
        weight_decay: An L2 term added to the gradient, as in PyTorch's Adam.
        steps_per_epoch: Steps between two held-out evaluations; None is one pass over the examples.
        early_stopping_delta: The relative fall in held-out loss that counts as progress.
        muon: Whether kernels take Muon's steps (Jordan et al. 2024) in place of Adam's.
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
    muon: bool = False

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


class _Progress(NamedTuple):
    """All that a stage needs to go on. `losses` has each finished epoch's training and held-out loss."""

    state: TrainState
    best: tuple[PyTree, PyTree]
    step: int
    losses: Float[np.ndarray, "epochs 2"]


@dataclass(frozen=True)
class Trainer:
    """Trains the stages of one fit, each with randomness of its own that follows from `seed` and its name.

    A fit that starts again on cleaner data counts its `attempt`s, which keeps their curves apart.
    """

    seed: int
    run: Run | None = None
    attempt: int = dataclasses.field(default=0, kw_only=True)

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
        fit = _Stage(self, stage, loss, examples, held_out, schedule)
        start = fit.start(params, {} if stats is None else stats)
        with self.run.stage(start) if self.run else nullcontext(start) as stored, progress(stage, fit.total) as show:
            now = fit.resume(stored)
            with fit.feeding(now) as feeds:
                while not fit.is_finished(now):
                    now = fit.advance(now, *next(feeds))
                    if fit.is_check_due(now):
                        now = fit.check(now, show)
        return fit.result(now)


class _Stage:
    """What stays fixed during one `Trainer.train`, and the moves from one `_Progress` to the next."""

    def __init__(
        self, trainer: Trainer, name: str, loss: Loss, examples: Examples, held_out: Examples, schedule: Schedule
    ) -> None:
        self._name = f"{name}, refit {trainer.attempt}" if trainer.attempt else name
        self._run, self._schedule = trainer.run, schedule
        self._held_out = held_out
        self._epoch_steps = schedule.steps_per_epoch or math.ceil(examples.length / schedule.batch_size)
        self.total = self._epoch_steps * schedule.epochs
        self._devices, self._local = Devices.everywhere(), Devices.local()
        self._config = StepConfig(
            loss, schedule.batch_size, schedule.weight_decay, schedule.clip_norm, self._devices, schedule.muon
        )
        order = Order(examples.length, schedule.batch_size, [trainer.seed, zlib.crc32(name.encode())])
        slots = steps_a_call(examples, schedule.batch_size, min(_STEPS_BETWEEN_CHECKS, self._epoch_steps))
        self._feeder = Feeder(examples, order, functools.partial(schedule.rate, total=self.total), self._devices, slots)
        key = jax.random.key_data(trainer.key(name))
        self._key, self._local_key = self._devices.replicate(key), self._local.replicate(key)

    def start(self, params: PyTree, stats: PyTree) -> _Progress:
        """The progress before the first step."""
        state = initial_state(self._config, *jax.device_get((params, stats)))
        return _Progress(state, (state.params, state.stats), 0, np.zeros((self._schedule.epochs, 2)))

    def resume(self, stored: _Progress) -> _Progress:
        """Put fresh or stored progress on the devices, and draw the epochs that it has behind it."""
        state, best = self._devices.replicate(stored.state), self._local.replicate(stored.best)
        now = _Progress(copy_of(state), best, int(stored.step), stored.losses)
        self._plot(now.losses, range(len(self._history(now))))
        return now

    def is_finished(self, now: _Progress) -> bool:
        """Whether an epoch has just ended that was the last, or that used up the patience."""
        if not self._is_between_epochs(now):
            return False
        return now.step >= self.total or _has_stalled(self._history(now)[:, 1], self._schedule)

    def feeding(self, now: _Progress) -> AbstractContextManager[Iterator[tuple[range, Feed]]]:
        """The feeds from now to the last epoch's end. None reaches beyond a regular check."""

        def calls(step: int) -> Iterator[range]:
            while step < self.total:
                to_check = min(period - step % period for period in (self._epoch_steps, _STEPS_BETWEEN_CHECKS))
                yield (steps := range(step, step + min(self._feeder.slots, to_check)))
                step = steps.stop

        return self._feeder.feeding(calls(now.step))

    def advance(self, now: _Progress, steps: range, feed: Feed) -> _Progress:
        """Start the next steps. It waits only for those before, so that feeds do not pile up on the devices."""
        before = copy_of(now.state.loss_sum)
        state = train_steps(self._config, now.state, self._key, feed)
        before.block_until_ready()
        return now._replace(state=state, step=steps.stop)

    def is_check_due(self, now: _Progress) -> bool:
        """At an epoch's end, every few steps, and whenever the run wants to save or stop."""
        is_regular = self._is_between_epochs(now) or now.step % _STEPS_BETWEEN_CHECKS == 0
        return is_regular or bool(self._run and self._run.is_due())

    def check(self, now: _Progress, show: Callable[[int, str], None]) -> _Progress:
        """Read the training loss, close the epoch if it is over, and hand the progress to the run.

        The steps go on with a copy of the state, since the run and the best epoch may hold on to this one.
        """
        steps_in_epoch = (now.step - 1) % self._epoch_steps + 1
        training_loss = float(jax.device_get(now.state.loss_sum)) / steps_in_epoch
        _require_finite(training_loss, f"by step {now.step}", self._name)
        show(now.step, f"loss {training_loss:.4g}")
        if self._is_between_epochs(now):
            now = self._close_epoch(now, training_loss)
        if self._run:
            self._run.keep(now)
        return now._replace(state=copy_of(now.state))

    def result(self, now: _Progress) -> Trained:
        """The best epoch's weights, with every epoch's losses."""
        history = self._history(now)
        lowest = float(history[:, 1].min())
        _require_finite(lowest, "on the held-out data", self._name)
        log.info("%s: best held-out loss %.4g in %d epochs", self._name, lowest, len(history))
        return Trained(*now.best, lowest, list(map(tuple, history.tolist())))

    def _close_epoch(self, now: _Progress, training_loss: float) -> _Progress:
        weights = now.state.params, now.state.stats
        weights = self._local.replicate(weights if self._devices == self._local else jax.device_get(weights))
        epoch, losses = now.step // self._epoch_steps - 1, now.losses.copy()
        losses[epoch] = training_loss, self._held_out_loss(*weights)
        self._plot(losses, [epoch])
        is_best = losses[: epoch + 1, 1].argmin() == epoch
        state = now.state._replace(loss_sum=self._devices.replicate(np.float32(0)))
        return _Progress(state, weights if is_best else now.best, now.step, losses)

    def _held_out_loss(self, params: PyTree, stats: PyTree) -> float:
        """The mean over the held-out examples. NaN becomes infinity, so that it is never the best."""
        evaluate = functools.partial(held_out_losses, self._config.loss, params, stats, self._local_key)
        losses = map_batches(evaluate, self._held_out.fetch, self._held_out.length, self._schedule.batch_size)
        return float(np.nan_to_num(losses.mean(dtype=np.float64), nan=np.inf, posinf=np.inf))

    def _is_between_epochs(self, now: _Progress) -> bool:
        return now.step % self._epoch_steps == 0

    def _history(self, now: _Progress) -> Float[np.ndarray, "finished 2"]:
        return now.losses[: now.step // self._epoch_steps]

    def _plot(self, losses: Float[np.ndarray, "epochs 2"], epochs: Sequence[int]) -> None:
        if self._run and epochs:
            self._run.plot(self._name, [((epoch + 1) * self._epoch_steps, tuple(losses[epoch])) for epoch in epochs])


def _has_stalled(losses: Float[np.ndarray, " epochs"], schedule: Schedule) -> bool:
    """Whether the last epochs, as many as the patience, all failed to improve enough on the last one that did.

    Small gains add up, as in TimeEval, so slow and steady progress goes on.
    """
    accepted, stale = math.inf, 0
    for loss in losses.tolist():
        is_progress = math.isinf(accepted) or accepted - loss > schedule.early_stopping_delta * abs(accepted)
        accepted, stale = (loss, 0) if is_progress else (accepted, stale + 1)
    return stale >= schedule.early_stopping_patience


def _require_finite(loss: float, where: str, stage: str) -> None:
    if not math.isfinite(loss):
        raise TrainingError(
            f"The loss of {stage} is not finite {where}; lower `learning_rate`, or look for wild values in the data."
        )
