"""ForecastAD's convolutional autoencoder, for square one-channel images of 64, 128 or 256 pixels."""

import functools
import itertools
from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from forecastad_jax.nn.convolutions import Pooled, conv_pool, in_pairs_on_cpu, small_conv, upsample_conv
from forecastad_jax.nn.layers import upsample

SIZES = (64, 128, 256)

_initial_kernel = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")  # PyTorch's default


class BatchNorm(nn.Module):
    """Batch norm without scale or shift, whose batch moments may come from before a pooling."""

    @nn.compact
    def __call__(
        self, values: Float[Array, "*batch features"], training: bool, moments: tuple[Array, Array] | None = None
    ) -> Float[Array, "*batch features"]:
        """Standardise each feature; `moments` are its mean and mean square, by default those of `values`."""
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, values.shape[-1])
        running_variance = self.variable("batch_stats", "variance", jnp.ones, values.shape[-1])
        mean, variance = running_mean.value, running_variance.value
        if training:
            flat = values.reshape(-1, values.shape[-1]).astype(jnp.float32)
            mean, mean_square = moments or (flat.mean(0), jnp.square(flat).mean(0))
            variance = jnp.maximum(mean_square - jnp.square(mean), 0)
            running_mean.value += 0.1 * (mean - running_mean.value)
            running_variance.value += 0.1 * (variance - running_variance.value)
        mean, factor = (lax.broadcast_to_rank(x, values.ndim) for x in (mean, lax.rsqrt(variance + 1e-4)))
        return ((values - mean) * factor).astype(values.dtype)


class Encoder(nn.Module):
    """Four blocks of strided convolution, batch norm, leaky ReLU and pooling, then a dense layer and batch norm.

    Below 256 pixels the image is down to one pixel early, and the remaining poolings are left out.
    """

    latent_size: int = 128

    @nn.compact
    def __call__(self, images: Float[Array, "batch size size"], training: bool) -> Float[Array, "batch latent"]:
        """Embed each image, computing in the images' type."""
        values, depths = images[..., None], itertools.pairwise((1, 32, 64, 128, 128))
        kernels = [self.param(f"kernel_{n}", _initial_kernel, (5, 5, *pair)) for n, pair in enumerate(depths)]
        layers = {n: functools.partial(conv_pool, kernel=k.astype(values.dtype)) for n, k in enumerate(kernels)}
        is_watched = self.is_initializing() or self.is_mutable_collection("intermediates")
        if images.shape[1] == SIZES[-1] and not (training or is_watched):
            stats: PyTree = {"batch_stats": self.get_variable("batch_stats", "BatchNorm_0")}
            layers[1] = functools.partial(in_pairs_on_cpu, functools.partial(_joined, layers.pop(0), stats, layers[1]))
        for number, layer in layers.items():
            pooled = layer(values)
            norm = BatchNorm(name=f"BatchNorm_{number}")
            values = nn.leaky_relu(norm(pooled.values, training, (pooled.mean, pooled.mean_square)))
        dense = nn.Dense(self.latent_size, use_bias=False, kernel_init=_initial_kernel, dtype=values.dtype)
        return BatchNorm(name="BatchNorm_4")(dense(values.reshape(len(values), -1)), training)


def _joined(
    first: Callable[[Array], Pooled], stats: PyTree, second: Callable[[Array], Pooled], images: Array
) -> Pooled:
    """The encoder's first block with its running statistics, and the second's convolution, as a pure function."""
    standardised = BatchNorm(parent=None).apply(stats, first(images).values, False)
    return second(nn.leaky_relu(jnp.asarray(standardised)))


class Decoder(nn.Module):
    """From a latent vector, as 2 x 2 pixels, through four convolutions each followed by an enlargement.

    The enlargements are 2, 4, 4 and `size / 64`.
    """

    size: int = 256

    @nn.compact
    def __call__(self, latents: Float[Array, "batch latent"], training: bool) -> Float[Array, "batch size size"]:
        """Draw each image, in (0, 1) and in float32."""
        values = nn.leaky_relu(latents.reshape(len(latents), -1, 2, 2).transpose(0, 2, 3, 1))
        for number, (enlarged_by, features) in enumerate([(1, 64), (2, 64), (4, 32), (4, 1)]):
            kernel = self.param(f"kernel_{number}", _initial_kernel, (5, 5, values.shape[-1], features))
            kernel = kernel.astype(values.dtype)
            values = small_conv(values, kernel) if enlarged_by == 1 else upsample_conv(values, kernel, enlarged_by)
            if features > 1:
                values = nn.leaky_relu(BatchNorm()(values, training))
        return upsample(nn.sigmoid(values.astype(jnp.float32)), self.size // 64)[..., 0]
