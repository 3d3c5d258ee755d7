"""Large frames at the model's size, for training that comes back to each of them many times."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int, Real
from scipy import sparse

from forecastad_jax.data.limits import allocate
from forecastad_jax.detectors.frames.scaling import FrameScaler, area_weights

Fetch = Callable[[Int[np.ndarray, "*batch"]], Real[np.ndarray, "*batch height width"]]

_AT_ONCE = 16  # of the camera's frames in memory


class ShrunkFrames:
    """`raw` frames, masked and resized but still in the data's unit, so the scaler makes the same of both.

    Each is shrunk when it is first asked for, and takes no room before that. Threads that meet at a frame write the
    same values.

    Raises:
        InputError: If neither the memory nor the temporary folder could hold them all.
    """

    def __init__(self, raw: Fetch, length: int, camera: tuple[int, ...], scaler: FrameScaler) -> None:
        self._raw, self._scaler = raw, scaler
        self._down, self._across = map(sparse.csr_array, map(area_weights, camera, scaler.shape))
        self._frames, self._is_ready = allocate((length, *scaler.shape), np.float32), np.zeros(length, bool)

    def __call__(self, indices: Int[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch rows columns"]:
        """The frames at these indices."""
        missing = np.unique(indices[~self._is_ready[indices]])
        for some in (missing[first : first + _AT_ONCE] for first in range(0, len(missing), _AT_ONCE)):
            for index, frame in zip(some, self._raw(some), strict=True):
                self._frames[index] = (self._across @ (self._down @ self._scaler.tamed(frame[None])[0]).T).T
            self._is_ready[some] = True
        return np.asarray(self._frames[indices])
