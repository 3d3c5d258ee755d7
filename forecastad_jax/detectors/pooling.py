"""The default profile of an item: its values, averaged in blocks where they are many."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Real

from forecastad_jax.detectors.arrays import SameArray

MOST_VALUES = 1024

_VALUES_AT_ONCE = 2**19


def block_shape(item_shape: tuple[int, ...]) -> tuple[int, int]:
    """The rows and columns of one block. An item's later axes count as one."""
    rows, columns = item_shape[0] if item_shape else 1, math.prod(item_shape[1:])
    side = math.ceil(math.sqrt(rows * columns / MOST_VALUES))
    across = min(side, columns)
    return math.ceil(rows / max(MOST_VALUES // math.ceil(columns / across), 1)), across


def block_means(items: Real[SameArray, "items height width"], down: int, across: int) -> Real[SameArray, "items _ _"]:
    """The means of blocks of so many rows and columns. Those at the far edges are filled up with the edge."""
    filling = (0, 0), (0, -items.shape[1] % down), (0, -items.shape[2] % across)
    items = items.__array_namespace__().pad(items, filling, mode="edge")
    rows: Any = sum(items[:, row::down] for row in range(down))
    sums: Any = sum(rows[:, :, column::across] for column in range(across))
    return sums / (down * across)


def pooled(values: Real[SameArray, "items *item"]) -> Real[SameArray, "items profile"]:
    """Each item's `block_means`, row by row."""
    count, (down, across) = values.shape[0], block_shape(values.shape[1:])
    if down == across == 1:
        return values.reshape(count, math.prod(values.shape[1:]))
    items = values.reshape(count, values.shape[1], math.prod(values.shape[2:])).astype(np.float32)
    blocks = block_means(items, down, across)
    return blocks.reshape(count, math.prod(blocks.shape[1:]))


@dataclass(frozen=True)
class Pooled:
    """`pooled(values)`, computed a slice at a time, since the values may lie on disk."""

    values: Real[np.ndarray, "items *item"]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, items: slice) -> Real[np.ndarray, "items profile"]:
        first, end, _ = items.indices(len(self))
        size = max(_VALUES_AT_ONCE // math.prod(self.values.shape[1:]), 1)
        parts = (self.values[start : min(start + size, end)] for start in range(first, end, size))
        return np.concatenate([pooled(np.asarray(part)) for part in parts])
