"""An autoregressive layer whose weights are the same all along a signal, so that it learns from few examples."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from flows.autoregressive import MaskedAffine
from flows.bijection import Condition, Vector

_LAGS = 3  # of a channel's own values, and as many of the values just before, whatever their channel
_SPANS = (4, 16, 64)  # time points, over which a channel's loudness is averaged
_WAVES = 4  # cosines that tell the place in the signal
_QUIETEST = 0.1  # for values of about unit variance
_USUAL_LOUDNESS = -0.5  # of such values


class CausalConvolution(nn.Module):
    """One small tanh network that slides along the signal, with `outputs` values for each coordinate, 0 at first.

    It sees the last few values, their loudness log |x|, the mean loudness over longer spans, the place in the signal,
    the channel and the condition. A `MADE` has weights for each coordinate, and so needs more examples than there are
    coordinates. Here every point of every example trains the same weights, and an event is known wherever it comes.
    """

    hidden: tuple[int, ...]
    outputs: int
    channels: int = 1

    @nn.compact
    def __call__(self, x: Vector, condition: Condition = None) -> Float[Array, "dimension outputs"]:
        """Row `i` depends on `x[:i]` and the condition. The coordinates are ordered by time, and then by channel."""
        dense, width = functools.partial(nn.Dense, precision=jax.lax.Precision.HIGHEST), self.hidden[0]
        by_channel = self.param("channels", nn.initializers.zeros, (self.channels, width), jnp.float32)
        # Without the barrier, a CPU takes four times as long over the first tanh under a second `vmap`.
        by_coordinate = jax.lax.optimization_barrier(by_channel[np.arange(len(x)) % self.channels])
        state = dense(width, use_bias=False)(self._context(x)) + by_coordinate
        if condition is not None:
            state += dense(width, use_bias=False, kernel_init=nn.initializers.zeros)(condition[None])
        for width in self.hidden[1:]:
            state = dense(width)(jnp.tanh(state))
        return dense(self.outputs, kernel_init=nn.initializers.zeros)(jnp.tanh(state))

    def _context(self, x: Vector) -> Float[Array, "dimension context"]:
        signals = jnp.stack([jnp.arcsinh(x), jnp.log(jnp.hypot(x, _QUIETEST)) - _USUAL_LOUDNESS], 1)
        own = _look_back(signals, _SPANS, stride=self.channels)
        others = [_look_back(signals, (self.channels,), stride=1)] if self.channels > 1 else []
        place = np.cos(np.pi * np.outer(np.arange(len(x)) / len(x), np.arange(1, _WAVES + 1)), dtype=np.float32)
        return jnp.hstack([own, *others, place])


def _look_back(
    signals: Float[Array, "dimension 2"], spans: tuple[int, ...], stride: int
) -> Float[Array, "dimension seen"]:
    """The last few values and loudnesses, `stride` apart, and the mean loudness over each span; 0 before the start."""
    recent = [_delayed(signal, lag * stride) for signal in signals.T for lag in range(1, _LAGS + 1)]
    sums = _trailing_sums(_delayed(signals[:, 1], stride), spans, stride)
    return jnp.stack([*recent, *(total / span for total, span in zip(sums, spans, strict=True))], axis=1)


def _trailing_sums(x: Vector, spans: tuple[int, ...], stride: int) -> list[Vector]:
    """For each span, the sum of so many values up to each one, put together from sums of 1, 2, 4, ... values.

    A convolution does the same, and takes a CPU ten times as long.
    """
    blocks = [x]
    for power in range(max(spans).bit_length() - 1):
        blocks.append(blocks[-1] + _delayed(blocks[-1], stride << power))

    def total(span: int) -> Vector:
        powers = [power for power in range(len(blocks)) if span >> power & 1]
        return functools.reduce(jnp.add, [_delayed(blocks[power], span % (1 << power) * stride) for power in powers])

    return list(map(total, spans))


def _delayed(x: Vector, lag: int) -> Vector:
    return jnp.pad(x, (lag, 0))[: len(x)]


class MaskedConvolution(MaskedAffine):
    """A `MaskedAffine` whose shift and log-scale come from a `CausalConvolution`.

    Attributes:
        channels: The values at each time point.
    """

    hidden: tuple[int, ...] = (32,)
    channels: int = 1

    def setup(self) -> None:
        """Declare the network."""
        self.made = CausalConvolution(self.hidden, 2, self.channels)
