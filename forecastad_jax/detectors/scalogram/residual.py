"""The published score of a window: the summed absolute residual of its scalogram."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from typing_extensions import override

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.detectors.precise import Precise
from forecastad_jax.detectors.scalogram.scorer import Inspection, ScalogramScorer
from forecastad_jax.nn.wavelets import Transform, ricker_transform

_POOL = 8  # rows to a column of the picture
_SCALES_PER_OCTAVE = 4
_LAST_OCTAVE = 200  # beyond a scale of 2^200, nothing of a wavelet is left in float32
_LIMIT = 1e30  # within float32


@dataclass(frozen=True)
class ResidualScorer(ScalogramScorer):
    """s = sum |X - autoencoder(X)|, over the pixels of the scalogram X of the unscaled window.

    It follows Garcia et al. (2021) as TimeEval's ImageEmbeddingCAE has it. That reads one channel; here several become
    the planes of one image. The params' `units` are empty.
    """

    aspects = ("shape",)
    planes = ("scalogram",)

    @property
    def side(self) -> int:
        """The picture's scales, and its columns."""
        return self.window // _POOL

    @property
    @override
    def window_multiple(self) -> int:
        return _POOL * self.network.kernel_size**2

    @override
    def transform(self) -> Transform:
        octaves = np.minimum(np.arange(1, self.side + 1) / _SCALES_PER_OCTAVE, _LAST_OCTAVE)
        return ricker_transform(self.window, (2**octaves).tolist(), _POOL)

    @override
    def standardise(self, units: PyTree, windows: Precise | np.ndarray) -> Float[AnyArray, "batch channels rows"]:
        values = windows.high if isinstance(windows, Precise) else windows
        return values.clip(-_LIMIT, _LIMIT).astype(np.float32)

    @override
    def compare(self, params: PyTree, windows: Float[Array, "batch channels window"]) -> Inspection:
        images = self.transform()(windows)
        rebuilt, _ = self.network.apply({"params": params["weights"]}, jnp.moveaxis(images, 1, -1))
        rebuilt = jnp.moveaxis(rebuilt, -1, 1)
        residuals = jnp.abs(images - rebuilt).sum((2, 3))
        return Inspection(residuals.sum(1), residuals[..., None], images[:, :, None], rebuilt[:, :, None])
