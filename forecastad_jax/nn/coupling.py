"""The affine coupling that FastFlow and CFlow share. They differ in the layers that give the shift and the scale."""

import math
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from typing_extensions import override

from flows import Bijection
from flows.bijection import Condition, Vector

Changed = Float[Array, "*places changed"]


class ChannelCoupling(Bijection):
    """Of the shuffled channels, one half shifts and scales the other; then each is shifted and scaled.

    z = [a, b exp(s(a)) + t(a)] exp(log_gain) + offset, where s and t are two layers on the kept half a.

    Attributes:
        shape: The (*places, channels) that the vector is a flattening of.
        depth: The place in the stack. Even ones shuffle, and odd ones swap the halves.
        clamp: The largest log-scale.
    """

    shape: tuple[int, ...]
    depth: int

    clamp: ClassVar[float]

    def layers(self, kept: int, outputs: int) -> tuple[nn.Module, nn.Module]:
        """The hidden layer, and the output layer, whose weights start at zero."""
        raise NotImplementedError

    def setup(self) -> None:
        """Declare the weights, which start as the identity but for the shuffle."""
        *places, channels = self.shape
        self.kept = (channels + 1) // 2
        # The random stream of `RandomState` is frozen for good, so a stored model finds its order again.
        shuffled = np.random.RandomState(self.depth).permutation(channels)
        self.order = np.arange(channels)[::-1] if self.depth % 2 else shuffled
        self.hidden, self.output = self.layers(self.kept, 2 * (channels - self.kept))
        for_each_channel = (1,) * len(places) + (channels,)
        self.offset = self.param("offset", nn.initializers.zeros, for_each_channel)
        self.log_gain = self.param("log_gain", nn.initializers.zeros, for_each_channel)

    @override
    def to_noise(self, x: Vector, condition: Condition = None) -> tuple[Vector, Float[Array, ""]]:
        kept, changed = jnp.split(x.reshape(self.shape)[..., self.order], [self.kept], axis=-1)
        shift, log_scale = self._shift_and_log_scale(kept, condition)
        noise = jnp.concatenate([kept, changed * jnp.exp(log_scale) + shift], -1) * jnp.exp(self.log_gain) + self.offset
        return noise.ravel(), log_scale.sum() + math.prod(self.shape[:-1]) * self.log_gain.sum()

    @override
    def from_noise(self, noise: Vector, condition: Condition = None) -> Vector:
        kept, changed = jnp.split((noise.reshape(self.shape) - self.offset) * jnp.exp(-self.log_gain), [self.kept], -1)
        shift, log_scale = self._shift_and_log_scale(kept, condition)
        return jnp.concatenate([kept, (changed - shift) * jnp.exp(-log_scale)], -1)[..., np.argsort(self.order)].ravel()

    def _shift_and_log_scale(self, kept: Float[Array, "*places kept"], condition: Condition) -> tuple[Changed, Changed]:
        if condition is not None:
            at_each_place = jnp.broadcast_to(condition, (*kept.shape[:-1], len(condition)))
            kept = jnp.concatenate([kept, at_each_place], axis=-1)
        shift, log_scale = jnp.split(self.output(nn.relu(self.hidden(kept))), 2, axis=-1)
        return shift, self.clamp * jnp.tanh(log_scale / self.clamp)
