"""One query at a time in NumPy, for streams: launching any compiled function costs more than this whole sum."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from kde.cells import CellKDE


class HostKDE:
    """A fitted `CellKDE`, copied to the host once."""

    def __init__(self, model: CellKDE) -> None:
        model = jax.device_get(model)
        self._points = np.ascontiguousarray(model.points.T)
        columns = model.starts, model.starts + model.counts, model.centres, model.whitening, model.log_norms
        self._cells = list(zip(*(column.tolist() for column in columns), strict=True))

    def log_density(self, query: Sequence[float], cell: int) -> float:
        """What `kde.log_density` gives for one finite query, to float32 accuracy."""
        start, end, centre, whitening, log_norm = self._cells[cell]
        centred = [value - middle for value, middle in zip(query, centre, strict=True)]
        white = [min(max(sum(map(float.__mul__, row, centred)), -1e15), 1e15) for row in whitening]
        if start == end:
            return log_norm - math.log(2) * sum(value * value for value in white)
        offsets = self._points[:, start:end] - np.array(white, np.float32)[:, None]
        offsets *= offsets
        squared = offsets[0]
        for axis in range(1, len(white)):
            squared += offsets[axis]
        nearest = squared[squared.argmin()]
        total = np.add.reduce(np.exp((nearest - squared) * math.log(2)))
        return log_norm + math.log(total) - math.log(2) * float(nearest)
