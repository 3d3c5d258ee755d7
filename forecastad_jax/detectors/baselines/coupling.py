"""FastFlow's two-dimensional flow, as bijections of the `flows` package."""

import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from flows import Bijection, Chain, Flow
from flows.bijection import Condition, Vector

_CLAMP = 2.0

Half = Float[Array, "down across half"]


class ConvCoupling(Bijection):
    """Of a feature map's shuffled channels, one half shifts and scales the other; then each is shifted and scaled.

    Attributes:
        shape: The map's (down, across, channels), which the vector is a flattening of.
        depth: The place in the stack. Even ones shuffle and have 3 x 3 kernels; odd ones swap the halves, with 1 x 1.
    """

    shape: tuple[int, int, int]
    depth: int

    def setup(self) -> None:
        """Declare the weights, which start as the identity but for the shuffle."""
        channels, kernel = self.shape[-1], (1, 1) if self.depth % 2 else (3, 3)
        self.kept = (channels + 1) // 2
        shuffled = np.random.RandomState(self.depth).permutation(channels)  # this stream is frozen for good
        self.order = np.arange(channels)[::-1] if self.depth % 2 else shuffled
        self.hidden = nn.Conv(self.kept, kernel, precision="highest")
        self.output = nn.Conv(
            2 * (channels - self.kept), kernel, precision="highest", kernel_init=nn.initializers.zeros
        )
        self.offset, self.log_gain = (
            self.param(n, nn.initializers.zeros, (1, 1, channels)) for n in ("offset", "log_gain")
        )

    def to_noise(self, x: Vector, condition: Condition = None) -> tuple[Vector, Float[Array, ""]]:
        """See `Bijection`."""
        kept, changed = jnp.split(x.reshape(self.shape)[..., self.order], [self.kept], axis=-1)
        shift, log_scale = self._shift_and_log_scale(kept)
        noise = jnp.concatenate([kept, changed * jnp.exp(log_scale) + shift], -1) * jnp.exp(self.log_gain) + self.offset
        return noise.ravel(), log_scale.sum() + math.prod(self.shape[:2]) * self.log_gain.sum()

    def from_noise(self, noise: Vector, condition: Condition = None) -> Vector:
        """See `Bijection`."""
        kept, changed = jnp.split((noise.reshape(self.shape) - self.offset) * jnp.exp(-self.log_gain), [self.kept], -1)
        shift, log_scale = self._shift_and_log_scale(kept)
        return jnp.concatenate([kept, (changed - shift) * jnp.exp(-log_scale)], -1)[..., np.argsort(self.order)].ravel()

    def _shift_and_log_scale(self, kept: Half) -> tuple[Half, Half]:
        shift, log_scale = jnp.split(self.output(nn.relu(self.hidden(kept))), 2, axis=-1)
        return shift, _CLAMP * jnp.tanh(log_scale / _CLAMP)


def conv_flow(shape: tuple[int, int, int], steps: int) -> Flow:
    """A flow over flattened feature maps of this shape."""
    return Flow(Chain(tuple(ConvCoupling(shape, depth) for depth in range(steps))), math.prod(shape))
