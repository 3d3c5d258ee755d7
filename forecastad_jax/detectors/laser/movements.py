"""The views of a movement whose densities are modelled, in coordinates free of the tracks' unit and offset."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from forecastad_jax.detectors.laser.inputs import Track
from forecastad_jax.errors import InputError
from kde.arrays import AnyArray

VIEWS = ("destination", "step", "echo")
"""Where the spot lands (the paper's only view); how far it went; and how far it is from where it was a turn ago."""
FARTHEST = 1e9
"""Positions are held within this many box widths, so that nothing overflows in float32."""
NOWHERE = complex(np.nan, np.nan)
_LONGEST_PERIOD = 200


class Movements(NamedTuple):
    """One entry for each frame, about the movement that ends there; NaN where there is none."""

    frames: Int[np.ndarray, " frames"]
    origins: Float[np.ndarray, "frames 2"]
    targets: Float[np.ndarray, "views frames 2"]


@dataclass(frozen=True)
class Geometry:
    """How a track becomes movements.

    Attributes:
        lower, size: The box around the training positions, which becomes the unit square.
        period: Frames a turn of the pattern. At 1 there is no pattern, and the echo is the change of step.
        views: How many of `VIEWS` are used.
        clock: Whether frames count from the first "spot" or from the start of the "recording".
    """

    lower: Sequence[float]
    size: Sequence[float]
    period: int
    views: int
    clock: str

    @property
    def echo_lags(self) -> list[int]:
        """The period, then its neighbours: the nearest position counts, as a frame may be lost or repeated unseen."""
        return [lag for lag in (self.period, self.period - 1, self.period - 2, self.period + 1) if lag > 0]

    @property
    def memory(self) -> int:
        """How many earlier positions a movement's views need."""
        return self.period + 1

    def movements(self, track: Track) -> Movements:
        """The track's movements; `frames` is the clock at each one's origin."""
        # x + iy, on an axis where dropped frames have their places and every lag can be looked up.
        places = np.cumsum(np.minimum(np.diff(track.ticks, prepend=-self.memory), self.memory + 1))
        line = np.full(places[-1] + 1, NOWHERE)
        for part, values, lower, size in zip(
            (line.real, line.imag), track.positions.T, self.lower, self.size, strict=True
        ):
            part[places] = ((values - lower) / size).clip(-FARTHEST, FARTHEST)
        return self.from_lags(lambda lag: line[places - lag], track.ticks)

    def from_lags(
        self, earlier: Callable[[int], Complex[AnyArray, " frames"]], ticks: Int[Any, " frames"]
    ) -> Movements:
        """The movements, given each frame's position so many frames earlier in the unit square. NumPy or JAX."""
        xp = ticks.__array_namespace__()
        here, origins = earlier(0), earlier(1)
        step = here - origins
        is_missing = xp.isnan(step)
        targets = [here]
        if self.views > 1:
            echo, *others = (
                [step - (origins - earlier(2))] if self.period == 1 else [here - earlier(lag) for lag in self.echo_lags]
            )
            for other in others:
                echo = xp.where(abs(other) < abs(echo), other, echo)
            targets += [step, echo]
        points = xp.where(is_missing[None], NOWHERE, xp.stack([origins, *targets]))
        pairs = xp.stack([points.real, points.imag], axis=-1)
        return Movements(ticks - (ticks[is_missing.argmin()] if self.clock == "spot" else 1), pairs[0], pairs[1:])


def learn_geometry(tracks: Sequence[Track], views: int, clock: str) -> Geometry:
    """The box, which leaves out the farthest stray positions, and the period."""
    boxes = np.array([np.nanquantile(track.positions, [0.001, 0.999], axis=0) for track in tracks])
    lower, upper = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    size = upper - lower
    if not size.max() > 0:
        raise InputError(f"{tracks[0].name}: the spot never moves; check `input`, `roi`, or the track's columns.")
    size = np.where(size > 1e-9 * size.max(), size, size.max())
    period = int(np.median([find_period(track.positions / size[None]) for track in tracks[:7]]))
    return Geometry(lower.tolist(), size.tolist(), period, views, clock)


def find_period(positions: Float[np.ndarray, "frames 2"]) -> int:
    """The shortest lag at which the track comes about as close to itself as it ever does; 1 if it does not repeat."""
    lags = np.arange(1, max(min(_LONGEST_PERIOD, len(positions) // 3), 1) + 1)
    points = positions[:, 0] + 1j * positions[:, 1]
    seen = np.flatnonzero(~np.isnan(points))
    at = np.random.default_rng(0).permutation(seen[seen >= lags[-1]])[:500]
    if not len(at):
        return 1
    apart = np.nan_to_num(abs(points[at][None] - points[at[None] - lags[:, None]]), nan=np.inf)
    distances = np.quantile(apart, 0.4, axis=1, method="nearest")
    return int(lags[np.argmax(distances <= 1.5 * distances.min() + 1e-9)])
