"""The compiled parts of training: steps of the optimiser, and the loss on held-out examples."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from forecastad_jax.training.sharding import Devices

KeyData = UInt32[Array, " words"]

_MUON_STRIDE = 4.0  # times the learning rate, which is Adam's


class Loss(Protocol):
    """Each example's loss, and the updated statistics (such as batch norm's; `{}` where there are none).

    Equal losses share their compiled step, so make it a module-level function or a frozen dataclass.
    """

    def __call__(
        self, params: PyTree, stats: PyTree, batch: PyTree, key: PRNGKeyArray, training: bool
    ) -> tuple[Float[Array, " batch"], PyTree]:
        """Evaluate one batch."""


class TrainState(NamedTuple):
    """What one step hands to the next. `loss_sum` runs over the current epoch."""

    params: PyTree
    stats: PyTree
    optimizer: optax.OptState
    loss_sum: Float[Array, ""]


class Feed(NamedTuple):
    """The input of some consecutive steps, each in a slot. Slots beyond the last step are not used.

    Attributes:
        batches: Arrays of (batch, slots, ...).
        rates: The learning rates.
        steps: The number of the first step, and that of the step after the last.
    """

    batches: PyTree
    rates: Float[Array, " slots"]
    steps: Int[Array, " 2"]


class StepConfig(NamedTuple):
    """The static argument of `train_steps`: equal configs share one compiled step."""

    loss: Loss
    batch_size: int
    weight_decay: float
    clip_norm: float | None
    devices: Devices
    muon: bool = False

    @property
    def optimizer(self) -> optax.GradientTransformation:
        """The direction. The learning rate is an argument of the step, so schedules share one compilation."""
        clip = optax.identity() if self.clip_norm is None else optax.clip_by_global_norm(self.clip_norm)
        direction = _scale_by_muon() if self.muon else optax.scale_by_adam()
        return optax.chain(clip, optax.add_decayed_weights(self.weight_decay), direction)


def _scale_by_muon() -> optax.GradientTransformation:
    """Orthogonalised momentum for kernels, each as a matrix of inputs by outputs, and Adam for the rest."""

    def as_matrix(weight: Array) -> optax.contrib.MuonDimensionNumbers | None:
        *inputs, outputs = range(max(weight.ndim, 1))
        return optax.contrib.MuonDimensionNumbers(tuple(inputs), outputs) if inputs and weight.shape[-1] > 1 else None

    matrices = functools.partial(jax.tree.map, as_matrix)
    descent = optax.contrib.muon(_MUON_STRIDE, adam_learning_rate=1.0, muon_weight_dimension_numbers=matrices)
    return optax.chain(descent, optax.scale(-1))


@functools.partial(jax.jit, static_argnums=0)
def initial_state(config: StepConfig, params: PyTree, stats: PyTree) -> TrainState:
    """The state before the first step."""
    return TrainState(params, stats, config.optimizer.init(params), jnp.zeros((), jnp.float32))


def _train_step(
    config: StepConfig, state: TrainState, batch: PyTree, key: KeyData, step: Int[Array, ""], rate: Float[Array, ""]
) -> TrainState:
    """One step. Its randomness depends only on `key` and the step's number."""
    batch = config.devices.trim(batch, config.batch_size)

    def mean_loss(params: PyTree) -> tuple[Float[Array, ""], PyTree]:
        randomness = jax.random.fold_in(jax.random.wrap_key_data(key), step)
        losses, stats = config.loss(params, state.stats, batch, randomness, True)
        return losses.mean(), stats

    (value, stats), gradients = jax.value_and_grad(mean_loss, has_aux=True)(state.params)
    directions, optimizer = config.optimizer.update(gradients, state.optimizer, state.params)
    params = jax.tree.map(lambda weight, direction: weight - rate * direction, state.params, directions)
    return config.devices.whole(TrainState(params, stats, optimizer, state.loss_sum + value))


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def train_steps(config: StepConfig, state: TrainState, key: KeyData, feed: Feed) -> TrainState:
    """Each step of the feed, without a return to the host. They work in the memory of `state`, which is used up."""
    first, end = feed.steps

    def take(slot: Int[Array, ""] | int, state: TrainState) -> TrainState:
        batch = jax.tree.map(lambda slots: slots[:, slot], feed.batches)
        return _train_step(config, state, batch, key, first + slot, feed.rates[slot])

    return take(0, state) if len(feed.rates) == 1 else lax.fori_loop(0, end - first, take, state)


@jax.jit
def copy_of(tree: PyTree) -> PyTree:
    """Arrays with memory of their own, to outlive `train_steps` or to be used up by it."""
    return jax.tree.map(jnp.copy, tree)


@functools.partial(jax.jit, static_argnums=0)
def held_out_losses(loss: Loss, params: PyTree, stats: PyTree, key: KeyData, batch: PyTree) -> Float[Array, " batch"]:
    """Each example's loss, with the running statistics."""
    return loss(params, stats, batch, jax.random.wrap_key_data(key), False)[0]
