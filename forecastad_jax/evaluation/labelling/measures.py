"""What rules R1 to R4 measure on the frames of a day's middle phase."""

import numpy as np
from jaxtyping import Float, Real
from scipy import ndimage

MEASURES = ("r1", "r2", "r3", "r4_horizontal", "r4_vertical")

_TEMPLATES = 5
_PIXEL_PERCENTILE = 95


def measure_middle(frames: Real[np.ndarray, "frames height width"]) -> Float[np.ndarray, "frames 5"]:
    """The `MEASURES` of each frame. The first has no predecessor in its phase, so its R1 is 0."""
    templates = frames[:_TEMPLATES].astype(np.float32)
    rows, previous = [], templates[0]
    for stored in frames:
        frame = stored.astype(np.float32)  # unsigned counts would wrap around
        differences = np.percentile(np.square(frame - [previous, *templates]), _PIXEL_PERCENTILE, axis=(1, 2))
        horizontal = np.abs(np.diff(frame, axis=0)).max()
        vertical = np.abs(ndimage.sobel(np.diff(frame, axis=1), axis=1)).mean()
        rows.append((differences[0], frame.mean(dtype=np.float64), differences[1:].mean(), horizontal, vertical))
        previous = frame
    measures = np.array(rows, np.float64)
    measures[:, 1] -= measures[:, 1].mean()
    return measures
