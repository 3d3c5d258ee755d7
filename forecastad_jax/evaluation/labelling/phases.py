"""A day's start, middle and end, from its frames' mean temperatures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from scipy import ndimage, stats

PHASES = ("start", "middle", "end")

_WARM = 0.7  # of the way from cold to the day's plateau: by here a ramp is surely under way or over
_HOLD = 0.05  # of the day: warmth that is lost again sooner does not end a ramp
_LOOK_AHEAD = 3  # frames
_LEAST_RAMP = 10  # times the jitter; a smaller rise is weather


class Levels(NamedTuple):
    """The plant's usual mean temperatures: at a day's colder end, on its plateau, and the jitter between frames."""

    cold: float
    plateau: float
    jitter: float

    @classmethod
    def of(cls, means: Sequence[Float[np.ndarray, " frames"]]) -> "Levels":
        """Medians over the days, so that a few broken ones do not matter."""
        cold, plateau = np.median([(min(day[0], day[-1]), np.quantile(day, 0.75)) for day in means], axis=0)
        changes = np.concatenate([np.diff(day) for day in means])
        return cls(float(cold), float(plateau), robust_spread(changes) if changes.size else 0.0)

    @property
    def has_ramps(self) -> bool:
        """Whether days begin or end clearly colder than they run."""
        return self.plateau - self.cold > _LEAST_RAMP * self.jitter


def robust_spread(values: Float[np.ndarray, " values"]) -> float:
    """The standard deviation, as estimated from the median absolute deviation."""
    return float(stats.median_abs_deviation(values, scale="normal"))


def trends(means: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " frames"]:
    """The change since the previous frame, as a median with its two neighbours: one jump is no consistent trend."""
    changes = np.diff(means)
    return ndimage.median_filter(np.append(changes[0], changes), 3, mode="nearest")


def find_phases(
    times: Float[np.ndarray, " frames"], means: Float[np.ndarray, " frames"], levels: Levels
) -> Shaped[np.ndarray, " frames"]:
    """Each frame's phase. Only the first rise and the last fall are ramps, so a collapse at noon is in the middle."""
    phases = np.full(len(means), "middle", object)
    if levels.has_ramps:
        smooth = ndimage.median_filter(means, 3, mode="nearest")
        warm = levels.cold + _WARM * (np.quantile(smooth, 0.75) - levels.cold)
        phases[: _ramp_length(times, smooth, warm)] = "start"
        phases[len(means) - _ramp_length(-times[::-1], smooth[::-1], warm) :] = "end"
    return phases


def _ramp_length(times: Float[np.ndarray, " frames"], means: Float[np.ndarray, " frames"], warm: float) -> int:
    """The frames until `warm` is held, and on for as long as the rise keeps a third of its pace."""
    lapses = np.append(times[means < warm], np.inf)
    first = int(np.argmax(lapses[np.searchsorted(lapses, times)] - times > _HOLD * (times[-1] - times[0])))
    if first == 0:
        return 0
    halfway = min(first - 1, int(np.argmax(means >= (means[0] + warm) / 2)))
    pace = (means[first] - means[halfway]) / max(times[first] - times[halfway], 1e-9)
    ahead = np.minimum(np.arange(first, len(means)) + _LOOK_AHEAD, len(means) - 1)
    rising = means[ahead] - means[first:] > pace / 3 * (times[ahead] - times[first:])
    return first + int(np.argmin(rising)) + 1
