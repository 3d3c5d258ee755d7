"""Frames that stay on disk until they are indexed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Int, Real

_BLOCK_BYTES = 2**22


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """Stands in for a read-only array of finite frames, as an HDF5 data set does.

    Indexing reads only the frames that it names and returns a NumPy array. `np.asarray` reads them all.

    Attributes:
        fetch: Reads the frames at some positions of a store. It is thread-safe.
        positions: Where these frames lie in that store.
    """

    fetch: Callable[[Int[np.ndarray, " chosen"]], Real[np.ndarray, "chosen height width"]]
    positions: Int[np.ndarray, " frames"]
    frame_shape: tuple[int, ...]
    dtype: np.dtype

    def __repr__(self) -> str:
        return f"<stored frames, shape {self.shape}, {self.dtype}>"

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def shape(self) -> tuple[int, ...]:
        """As for an array."""
        return len(self), *self.frame_shape

    @property
    def ndim(self) -> int:
        """As for an array."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """As for an array."""
        return math.prod(self.shape)

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if first is Ellipsis or first is None or (np.ndim(first) > 1 and np.asarray(first).dtype == bool):
            return self[:][key]
        positions = np.asarray(self.positions[first])
        frames = self.fetch(positions.ravel())
        if not rest:
            return frames.reshape(*positions.shape, *self.frame_shape)
        among_them = slice(None) if isinstance(first, slice) else np.arange(len(frames)).reshape(positions.shape)
        return frames[among_them, *rest]

    def __iter__(self) -> Iterator[Real[np.ndarray, "height width"]]:
        return (frame for block in self._blocks() for frame in block)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Real[np.ndarray, "frames height width"]:
        if copy is False:
            raise ValueError("Stored frames cannot become an array without being copied.")
        return np.asarray(self[:], dtype)

    def subset(self, items: slice | Int[np.ndarray, " chosen"]) -> "StoredFrames":
        """Some of the frames, still on disk."""
        return replace(self, positions=self.positions[items])

    def min(self) -> Any:
        """The lowest value."""
        return self._range[0]

    def max(self) -> Any:
        """The highest value."""
        return self._range[1]

    @cached_property
    def _range(self) -> tuple[Any, Any]:
        lows, highs = zip(*((block.min(), block.max()) for block in self._blocks()), strict=True)
        return min(lows), max(highs)

    def _blocks(self) -> Iterator[Real[np.ndarray, "block height width"]]:
        step = max(1, _BLOCK_BYTES // (math.prod(self.frame_shape) * self.dtype.itemsize))
        return (self[start : start + step] for start in range(0, len(self), step))
