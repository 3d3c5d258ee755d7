"""CFLOW-AD (Gudovskiy et al., WACV 2022): a flow over each patch's features, conditioned on the patch's place."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from typing_extensions import override

from flows import Chain, Flow
from flows.flow import log_terms
from forecastad_jax.nn.coupling import ChannelCoupling
from forecastad_jax.nn.fastflow import MapNoise

_LONGEST_WAVE = 1e4  # patches to a radian, in the code of a place


def encode_places(down: int, across: int, size: int) -> Float[np.ndarray, "down across size"]:
    """The sines and cosines of each patch's row and column, at `size / 4` geometrically spaced frequencies."""
    places = np.stack(np.meshgrid(np.arange(down), np.arange(across), indexing="ij"), axis=-1)
    angles = (places[..., None] * _LONGEST_WAVE ** -(np.arange(size // 4) / (size // 4))).reshape(down, across, -1)
    return np.concatenate([np.sin(angles), np.cos(angles)], axis=-1).astype(np.float32)


class DenseCoupling(ChannelCoupling):
    """A coupling of one patch's channels by two dense layers, of which the hidden one has `width` units."""

    width: int

    clamp = 1.9

    @override
    def layers(self, kept: int, outputs: int) -> tuple[nn.Module, nn.Module]:
        dense = functools.partial(nn.Dense, precision="highest")
        return dense(self.width), dense(outputs, kernel_init=nn.initializers.zeros)


@dataclass(frozen=True)
class PatchFlows:
    """A flow of `steps` couplings for each map, which all its patches share. It is called as a Flax module is.

    Attributes:
        place_size: The length of a place's code, a multiple of 4.
    """

    steps: int = 8
    place_size: int = 128

    def init(self, key: PRNGKeyArray, maps: Sequence[Array | np.ndarray]) -> PyTree:
        """Fresh weights for maps (batch, down, across, channels) of these shapes."""
        flows = [self._flow(part.shape[-1]) for part in maps]
        return {"params": {str(n): flow.init(jax.random.fold_in(key, n)) for n, flow in enumerate(flows)}}

    def apply(self, variables: PyTree, maps: Sequence[Array | np.ndarray]) -> list[MapNoise]:
        """The noise behind each map."""
        results = []
        for number, part in enumerate(maps):
            places = encode_places(part.shape[1], part.shape[2], self.place_size)
            noise, log_det = self._flow(part.shape[-1]).to_noise(variables["params"][str(number)], part, places)
            results.append(MapNoise(jnp.asarray(noise), jnp.reshape(log_det, (len(part), -1))))
        return results

    def _flow(self, channels: int) -> Flow:
        width = 2 * ((channels + 1) // 2 + self.place_size)
        couplings = tuple(DenseCoupling((channels,), depth, width) for depth in range(self.steps))
        return Flow(Chain(couplings), channels, self.place_size)


def patch_log_likelihoods(result: MapNoise) -> Float[Array, "batch down across"]:
    """log p(patch | place) / channels."""
    return jnp.mean(log_terms(result.noise, result.log_det.reshape(result.noise.shape)), axis=-1)


def patch_flow_loss(results: Sequence[MapNoise]) -> Float[Array, " batch"]:
    """The mean over all patches of -log sigmoid(log p / channels), the authors' bounded form of the likelihood."""
    patches = [patch_log_likelihoods(result).reshape(len(result.noise), -1) for result in results]
    return -nn.log_sigmoid(jnp.concatenate(patches, axis=1)).mean(axis=1)
