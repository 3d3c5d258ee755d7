"""A stacked LSTM with projected outputs, run over many windows of one sequence."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def _cell(recurrent: Array, projection: Array, carry: tuple[Array, Array], drive: Array) -> tuple[tuple, Array]:
    output, memory = carry
    admit, keep, candidate, emit = jnp.split(drive + output @ recurrent, 4, axis=-1)
    memory = _sigmoid(keep) * memory + _sigmoid(admit) * jnp.tanh(candidate)
    output = (_sigmoid(emit) * jnp.tanh(memory)) @ projection
    return (output, memory), output


def _sigmoid(values: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(0.5 * values)


class WindowLSTM(nn.Module):
    """The LSTM of Sak et al. (2014), started from zero on each window."""

    layers: int = 4
    hidden_size: int = 128
    output_size: int = 64

    @nn.compact
    def __call__(
        self, items: Float[Array, "items features"], windows: Int[Array, "windows steps"]
    ) -> Float[Array, "windows output"]:
        """The last output over each row of `items[windows]`. The first layer weighs each item only once."""
        initial = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
        start = tuple(jnp.zeros((len(windows), size), items.dtype) for size in (self.output_size, self.hidden_size))
        values = items
        for layer in range(self.layers):
            drives = nn.Dense(4 * self.hidden_size, kernel_init=initial, dtype=items.dtype, name=f"input_{layer}")(
                values
            )
            recurrent = self.param(f"recurrent_{layer}", initial, (self.output_size, 4 * self.hidden_size))
            projection = self.param(f"projection_{layer}", initial, (self.hidden_size, self.output_size))
            cell = functools.partial(_cell, recurrent.astype(items.dtype), projection.astype(items.dtype))
            _, values = lax.scan(cell, start, drives[windows.T] if layer == 0 else drives)
        return values[-1]
