"""The published method: the summed absolute residual of the raw signal's scalogram.

It follows Garcia et al. (2021) as TimeEval's ImageEmbeddingCAE has it. That reads one channel; here several become the
planes of one image.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from forecastad_jax.detectors.scalogram.method import Inspection, Method, Values, initial_weights
from forecastad_jax.detectors.scalogram.windows import Parts, Windows
from forecastad_jax.nn.wavelets import Transform, ricker_transform
from forecastad_jax.training.loop import Examples, Schedule, Trainer

_POOL = 8
_LIMIT = 1e30  # within float32


@dataclass(frozen=True)
class Residual(Method):
    """Images of window / 8 scales by window / 8 columns, learned from tumbling windows."""

    aspects = ("shape",)
    planes = ("scalogram",)

    @property
    def window_multiple(self) -> int:
        """Both convolutions must divide the image."""
        return _POOL * self.network.kernel_size**2

    @functools.cached_property
    def transform(self) -> Transform:
        """Four scales to the octave. Beyond 2^200 nothing of a wavelet is left in float32."""
        octaves = np.minimum(np.arange(1, self.window // _POOL + 1) / 4, 200)
        return ricker_transform(self.window, (2**octaves).tolist(), _POOL)

    def fit(self, parts: Parts, trainer: Trainer, schedule: Schedule) -> dict[str, Any]:
        """Train on the mean squared error."""

        def examples(windows: Windows) -> Examples:
            return Examples(len(windows), lambda indices: self.prepare({}, windows[indices]))

        side, channels = self.window // _POOL, parts.training.stretches[0].shape[1]
        weights = initial_weights(self.network, (side, side, channels), trainer.key("weights"))
        training, stopping = examples(parts.training.tumbling()), examples(parts.stopping.tumbling())
        trained = trainer.train("autoencoder", _Loss(self), weights, training, stopping, schedule, self.transform)
        return {"units": {}, "device": trained.params}

    def prepare(
        self, units: PyTree, windows: Float[Values, "batch channels window"]
    ) -> Float[Values, "batch channels window"]:
        """The signal is not scaled."""
        return windows.clip(-_LIMIT, _LIMIT).astype(np.float32)

    def inspect(
        self, params: PyTree, transform: Transform, windows: Float[Array, "batch channels window"]
    ) -> Inspection:
        """Score by the L1 norm of the residual."""
        images = transform(windows)
        rebuilt = jnp.moveaxis(self.network.apply({"params": params}, jnp.moveaxis(images, 1, -1))[0], -1, 1)
        residuals = jnp.abs(images - rebuilt).sum((2, 3))
        return Inspection(residuals.sum(1), residuals[..., None], images[:, :, None], rebuilt[:, :, None])


@dataclass(frozen=True)
class _Loss:
    method: Method

    def __call__(
        self, params: PyTree, stats: Transform, batch: Array, key: PRNGKeyArray, training: bool
    ) -> tuple[Float[Array, " batch"], Transform]:
        seen = self.method.inspect(params, stats, batch)
        return jnp.square(seen.images - seen.reconstructions).mean((1, 2, 3, 4)), stats
