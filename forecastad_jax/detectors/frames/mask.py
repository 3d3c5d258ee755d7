"""The `mask` setting: the pixels that a detector never looks at."""

import functools
import os
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Real

from forecastad_jax.data.reading import read
from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.config import Setting
from forecastad_jax.errors import InputError

_PIXEL, _RECTANGLE = 2, 4  # how many numbers name one


def _is_table(value: Any) -> bool:
    if not isinstance(value, tuple) or not all(isinstance(row, tuple) and row for row in value):
        return False
    return bool(value) and {type(cell) for row in value for cell in row} <= {bool, int, float}


MASK = Setting(
    None,
    "an image that is True where pixels are to be ignored, the path of one, a list of (row, column) and "
    "(top, bottom, left, right), or None",
    lambda value: value is None or isinstance(value, str) or _is_table(value),
)


def as_setting(mask: Any) -> Any:
    """A path or a JAX array as a config can hold it."""
    if isinstance(mask, os.PathLike):
        return os.fspath(mask)
    return np.asarray(mask) if hasattr(mask, "__array__") else mask


@dataclass(frozen=True)
class PixelMask:
    """Hashable and short, so that a scorer and a model's JSON can hold it.

    Attributes:
        shape: The camera's (height, width).
        edges: The positions, row by row, at which a run of masked pixels begins or ends.
    """

    shape: tuple[int, int]
    edges: tuple[int, ...]

    @classmethod
    def of(cls, setting: Any, shape: tuple[int, int]) -> Self | None:
        """The mask that the setting describes, for frames of `shape`."""
        if setting is None:
            return None
        if isinstance(setting, str):
            is_masked = _from_image(read(setting, kind="frames").values, shape, f"The mask {setting}")
        elif all(len(row) in (_PIXEL, _RECTANGLE) and {*map(type, row)} == {int} for row in setting):
            is_masked = _from_places(setting, shape)
        elif len({*map(len, setting)}) == 1:
            is_masked = _from_image(np.array([setting]), shape, "The mask")
        else:
            raise InputError(f"Setting 'mask' must be {MASK.expected}; its rows differ in length.")
        if is_masked.all():
            raise InputError("The mask covers every pixel; it must be True, or other than 0, only on those to ignore.")
        return cls(shape, tuple(np.flatnonzero(np.diff(is_masked.ravel(), prepend=False)).tolist()))

    @property
    def image(self) -> Bool[np.ndarray, "height width"]:
        """True on the masked pixels. It is shared, and so read-only."""
        return _image(self)

    def cover(self, frames: Real[SameArray, "*frames height width"], value: float) -> Real[SameArray, "*frames _ _"]:
        """The frames with `value` in each masked pixel."""
        xp = frames.__array_namespace__()
        return xp.where(self.image[(None,) * (frames.ndim - 2)], value, frames)


@functools.lru_cache(maxsize=16)
def _image(mask: PixelMask) -> Bool[np.ndarray, "height width"]:
    flips = np.zeros(mask.shape, bool)
    flips.flat[list(mask.edges)] = True
    image = np.logical_xor.accumulate(flips.ravel()).reshape(mask.shape)
    image.flags.writeable = False
    return image


def _from_image(images: np.ndarray, shape: tuple[int, int], name: str) -> Bool[np.ndarray, "height width"]:
    if images.shape != (1, *shape):
        found = " x ".join(map(str, images.shape[len(images) == 1 :]))
        raise InputError(f"{name} is {found}, and the frames are {shape[0]} x {shape[1]}; give one of their size.")
    image = np.asarray(images[0])
    if not np.isfinite(image).all() or len(np.unique(image[image != 0])) > 1:
        raise InputError(
            f"{name} has shades; it must hold 0 on the pixels to watch and one other value on those to ignore. Save "
            "it without smoothing, as a PNG or an .npy file."
        )
    return image != 0


def _from_places(places: tuple[tuple[int, ...], ...], shape: tuple[int, int]) -> Bool[np.ndarray, "height width"]:
    is_masked = np.zeros(shape, bool)
    for place in places:
        top, bottom, left, right = place if place[_PIXEL:] else (place[0], place[0] + 1, place[1], place[1] + 1)
        if not (0 <= top < bottom <= shape[0] and 0 <= left < right <= shape[1]):
            raise InputError(
                f"The mask's {place} is no (row, column) or (top, bottom, left, right) within frames of "
                f"{shape[0]} x {shape[1]}; count from 0, and leave the ends out."
            )
        is_masked[top:bottom, left:right] = True
    return is_masked
