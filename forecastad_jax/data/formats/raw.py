"""Frames stored back to back with no header."""

import math
from pathlib import Path

import numpy as np

from forecastad_jax.data import limits
from forecastad_jax.data.notes import Caution
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.recording import Recording
from forecastad_jax.errors import InputError


def raw_layout(options: ReadOptions) -> tuple[tuple[int, ...], np.dtype, int]:
    """A frame's shape, type and size in bytes."""
    if options.frame_shape is None or options.dtype is None:
        raise InputError("raw frames do not say their size; pass it, as in --frame-shape 480x640 --dtype uint16.")
    limits.check_frame(*options.frame_shape)
    dtype = np.dtype(options.dtype)
    return tuple(options.frame_shape), dtype, math.prod(options.frame_shape) * dtype.itemsize


def read_raw(path: Path, options: ReadOptions) -> Recording:
    """The file's frames, mapped instead of loaded if there are many."""
    shape, dtype, size = raw_layout(options)
    count, rest = divmod(path.stat().st_size, size)
    if not count or (rest and not options.skip_corrupt):
        raise InputError(
            f"it holds {count} frames of {size:,} bytes and {rest:,} bytes more; check --frame-shape and --dtype, or "
            "if it is truncated, pass --skip-corrupt."
        )
    values = np.memmap(path, dtype, "r", shape=(count, *shape))
    notes = (Caution(f"Skipped the last {rest:,} bytes, which are no whole frame."),) if rest else ()
    return Recording(values if values.nbytes > limits.MAPPED_BYTES else np.array(values), None, str(path), notes=notes)
