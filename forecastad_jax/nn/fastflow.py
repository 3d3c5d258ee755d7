"""FastFlow (Yu et al., 2021): a convolutional normalizing flow on each of an image's feature maps."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from typing_extensions import override

from flows import Chain, Flow
from flows.flow import log_terms
from forecastad_jax.nn.coupling import ChannelCoupling


class ConvCoupling(ChannelCoupling):
    """A coupling of a map (down, across, channels) by two convolutions: 3 x 3 at an even depth, and else 1 x 1."""

    clamp = 2.0

    @override
    def layers(self, kept: int, outputs: int) -> tuple[nn.Module, nn.Module]:
        convolution = functools.partial(nn.Conv, kernel_size=(1, 1) if self.depth % 2 else (3, 3), precision="highest")
        return convolution(kept), convolution(outputs, kernel_init=nn.initializers.zeros)


def conv_flow(shape: tuple[int, ...], steps: int) -> Flow:
    """A flow over flattened feature maps of shape (down, across, channels)."""
    return Flow(Chain(tuple(ConvCoupling(shape, depth) for depth in range(steps))), math.prod(shape))


class MapNoise(NamedTuple):
    """The noise behind one feature map, and terms that add up to each frame's log-determinant."""

    noise: Float[Array, "batch down across channels"]
    log_det: Float[Array, "batch values"]


@dataclass(frozen=True)
class FeatureFlows:
    """A flow of `steps` couplings for each map (batch, down, across, channels). It is called as a Flax module is."""

    steps: int = 8

    def init(self, key: PRNGKeyArray, maps: Sequence[Array | np.ndarray]) -> PyTree:
        """Fresh weights for maps of these shapes."""
        flows = [conv_flow(part.shape[1:], self.steps) for part in maps]
        return {"params": {str(n): flow.init(jax.random.fold_in(key, n)) for n, flow in enumerate(flows)}}

    def apply(self, variables: PyTree, maps: Sequence[Array | np.ndarray]) -> list[MapNoise]:
        """The noise behind each map."""
        results = []
        for number, part in enumerate(maps):
            flow, weights = conv_flow(part.shape[1:], self.steps), variables["params"][str(number)]
            noise, log_det = flow.to_noise(weights, part.reshape(len(part), -1))
            results.append(MapNoise(jnp.reshape(noise, part.shape), jnp.asarray(log_det)))
        return results


def feature_flow_loss(results: Sequence[MapNoise]) -> Float[Array, " batch"]:
    """-log p(x) = -log N(z; 0, I) - log |det dz/dx| over all the maps, divided by the number of their values."""
    terms = [log_terms(noise.reshape(log_det.shape), log_det) for noise, log_det in results]
    return jnp.asarray(sum(-jnp.sum(part, axis=1) for part in terms)) / sum(part.shape[1] for part in terms)
