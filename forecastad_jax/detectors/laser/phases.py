"""Training movements at phases that no training video has.

A camera in step with the pattern sees the same few places all through a video, and other places in the next one.
A few videos then leave gaps, in which a normal workpiece would look as odd as a faulty one.
"""

import numpy as np
from scipy.ndimage import correlate1d

from forecastad_jax.detectors.laser.inputs import Track
from forecastad_jax.detectors.laser.movements import Geometry, Movements

_PHASES, _LOBES = 6, 5


def at_all_phases(track: Track, geometry: Geometry, rng: np.random.Generator) -> Movements:
    """Each movement from one of a few copies of the track that are delayed by fractions of a frame.

    Lanczos interpolation, unlike a linear one, cuts no corners and keeps nearly all the noise. Next to a gap, where it
    has too few frames, a movement stays as it was.
    """
    frames, origins, targets = geometry.movements(track)
    positions = np.where(track.moved[:, None], track.positions, np.nan)  # no filter reaches across dropped frames
    phases = rng.integers(_PHASES, size=len(frames))
    for phase, delay in enumerate((np.arange(_PHASES) + rng.uniform()) / _PHASES - 0.5):
        offsets = np.arange(-_LOBES, _LOBES + 1) - delay
        taps = np.sinc(offsets) * np.sinc(offsets / (_LOBES + 0.5))
        delayed = correlate1d(positions, taps / taps.sum(), axis=0, mode="constant", cval=np.nan)
        copy = geometry.movements(track._replace(positions=delayed))
        taken = (phases == phase) & ~np.isnan(copy.targets[-1, :, 0])
        origins[taken], targets[:, taken] = copy.origins[taken], copy.targets[:, taken]
    return Movements(frames, origins, targets)
