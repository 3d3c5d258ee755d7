"""The views of a movement whose densities are modelled, in coordinates free of the tracks' unit and offset."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from forecastad_jax.detectors.laser.inputs import LONGEST_SKIP, Track
from forecastad_jax.detectors.precise import Precise, precise
from forecastad_jax.errors import InputError
from kde.arrays import AnyArray

VIEWS = ("destination", "step", "echo")
"""Where the spot lands (the paper's only view); how far it went; and how far it is from where it was a turn ago."""
FARTHEST = 1e9
"""Positions are held within this many box widths, so that nothing overflows in float32."""
NOWHERE = complex(np.nan, np.nan)
_LONGEST_PERIOD = 200
_NEAR_ENOUGH = 0.25  # of a step


class Movements(NamedTuple):
    """For each frame, the movement that ends there (or NaN): the clock at its origin, that origin, and its views."""

    frames: Int[Any, " frames"]
    origins: Float[Any, "frames 2"]
    targets: Float[Any, "views frames 2"]


class Trail(NamedTuple):
    """What later movements need to know of earlier frames.

    Attributes:
        positions: The (x, y) in the last few frames, the oldest first; NaN without a spot, and for a dropped frame.
        tick: The last frame's number, counting dropped frames too; -1 at first.
        start: The number of the frame that ended the first movement, or -1.
    """

    positions: Precise
    tick: Int[AnyArray, ""]
    start: Int[AnyArray, ""]


@dataclass(frozen=True)
class Geometry:
    """How a track becomes movements.

    Attributes:
        lower, size: The box around the training positions, which becomes the unit square.
        period: Frames a turn of the pattern. At 1 there is no pattern, and the echo is the change of step.
        views: How many of `VIEWS` are used.
        clock: Whether frames count from the first "spot" or from the start of the "recording".
    """

    lower: tuple[float, float]
    size: tuple[float, float]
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

    def start(self) -> Trail:
        """The trail of no frames."""
        never = np.array(-1, np.int32)
        return Trail(precise(np.full((self.memory, 2), np.nan)), never, never)

    def advance(
        self, trail: Trail, positions: Precise, skips: Int[Array, " frames"] | None
    ) -> tuple[Trail, Movements, Int[Array, " frames"]]:
        """The trail after more positions, the movements that end in them, and their frames' numbers. Pure.

        Args:
            trail: What came before.
            positions: Of shape (frames, 2), in the tracks' own unit.
            skips: How many frames after its predecessor each was taken; None if none were dropped.
        """
        here = self._within_reach(positions)
        earlier, latest = _look_back(trail.positions, here, skips)
        corner = precise([self.lower])

        def between(position: Precise, other: Precise) -> Complex[Array, " frames"]:
            return lax.complex(*(position.minus(other) / np.array([self.size], np.float32)).T)

        origins, targets = self._views(
            between(here, corner), between(earlier(1), corner), lambda lag: between(here, earlier(lag))
        )
        ticks = _count_ticks(trail.tick, jnp.ones(origins.shape[0], jnp.int32) if skips is None else skips)
        moved = ~jnp.isnan(origins[:, 0])
        start = jnp.where((trail.start < 0) & moved.any(), ticks[moved.argmax()], trail.start)
        return Trail(latest, ticks[-1], start), Movements(self.clock_at(ticks, start), origins, targets), ticks

    def movements(self, track: Track) -> Movements:
        """The movements of a whole track on the host: `_views` as in `advance`, with the look-back done by NumPy.

        On a CPU that is several times quicker than feeding `advance` in runs, and compiles nothing for a new box.
        """
        places = np.cumsum(np.minimum(np.diff(track.ticks, prepend=-self.memory), self.memory + 1))
        line = np.full(places[-1] + 1, NOWHERE)  # dropped frames have their places, so every lag can be looked up
        axes = zip((line.real, line.imag), track.positions.T, self.lower, self.size, strict=True)
        for part, values, lower, size in axes:
            part[places] = ((values - lower) / size).clip(-FARTHEST, FARTHEST)
        here = line[places]
        origins, targets = self._views(here, line[places - 1], lambda lag: here - line[places - lag])
        return Movements(self.clock_at(track.ticks, track.ticks[track.moved.argmax()]), origins, targets)

    def _views(
        self,
        here: Complex[AnyArray, " frames"],
        origins: Complex[AnyArray, " frames"],
        since: Callable[[int], Complex[AnyArray, " frames"]],
    ) -> tuple[Float[Any, "frames 2"], Float[Any, "views frames 2"]]:
        """The origins and the views, from positions p = x + iy and since(lag) = p[t] - p[t - lag]. NumPy or JAX.

        destination = p[t]; step = since(1); echo = the shortest since(lag) among `echo_lags`, or without a pattern
        the change of step, p[t] - 2 p[t-1] + p[t-2].
        """
        xp = here.__array_namespace__()
        step, targets = since(1), [here]
        if self.views > 1:
            echo, *others = [2 * step - since(2)] if self.period == 1 else map(since, self.echo_lags)
            for other in others:
                echo = xp.where(xp.abs(other) < xp.abs(echo), other, echo)
            targets += [step, echo]
        points = xp.where(xp.isnan(step)[None], NOWHERE, xp.stack([origins, *targets]))
        pairs = xp.stack([points.real, points.imag], axis=-1)
        return pairs[0], pairs[1:]

    def clock_at(self, ticks: Int[AnyArray, " frames"], start: Int[Any, ""]) -> Int[Any, " frames"]:
        """The clock at the origin of the movement that ends in each frame."""
        return ticks - (start if self.clock == "spot" else 1)

    def _within_reach(self, positions: Precise) -> Precise:
        lower, reach = np.array([self.lower]), FARTHEST * np.array([self.size])
        high = jnp.clip(positions.high, precise(lower - reach).high, precise(lower + reach).high)
        return Precise(high, jnp.where(high == positions.high, positions.low, 0))


def _look_back(
    before: Precise, positions: Precise, skips: Int[Array, " frames"] | None
) -> tuple[Callable[[int], Precise], Precise]:
    """A function from a lag to each position that many frames earlier (or NaN), and the next `before`."""
    memory, count = before.high.shape[0], positions.high.shape[0]
    nowhere = precise(np.full((1, 2), np.nan))
    known = jax.tree.map(lambda *parts: jnp.concatenate(parts), nowhere, before, positions)

    # On this line, dropped frames have their places too. Each place holds its row of `known`.
    widest = 1 if skips is None else memory + 1
    strides = jnp.ones(count, jnp.int32) if skips is None else jnp.minimum(skips, widest)
    places = memory - 1 + jnp.cumsum(strides)
    line = jnp.zeros(memory + count * widest, jnp.int32)
    line = line.at[:memory].set(1 + jnp.arange(memory)).at[places].set(1 + memory + jnp.arange(count))
    latest = known.take(lax.dynamic_slice_in_dim(line, places[-1] + 1 - memory, memory))
    return lambda lag: known.take(line[places - lag]), latest


def _count_ticks(before: Int[AnyArray, ""], skips: Int[Array, " frames"]) -> Int[Array, " frames"]:
    """The frames' numbers. They stop at LONGEST_SKIP, long after any cycle, before int32 can overflow."""
    is_exact = before + jnp.cumsum(skips.astype(jnp.float32)) < LONGEST_SKIP
    return jnp.where(is_exact, before + jnp.cumsum(skips), LONGEST_SKIP)


def learn_geometry(tracks: Sequence[Track], views: int, clock: str) -> Geometry:
    """The box, which leaves out the farthest stray positions, and the period."""
    boxes = np.array([np.nanquantile(track.positions, [0.001, 0.999], axis=0) for track in tracks])
    lower, upper = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    size = upper - lower
    if not size.max() > 0:
        raise InputError(f"{tracks[0].name}: the spot never moves; check `input`, `roi`, or the track's columns.")
    size = np.where(size > 1e-9 * size.max(), size, size.max())
    period = int(np.median([find_period(track.positions / size[None]) for track in tracks[:7]]))
    return Geometry(tuple(lower.tolist()), tuple(size.tolist()), period, views, clock)


def find_period(positions: Float[np.ndarray, "frames 2"]) -> int:
    """The shortest lag at which the track comes about as close to itself as it ever does; 1 if it does not repeat.

    A part of a step is close enough. Many turns would fit better, but magnify each small difference in rate.
    """
    lags = np.arange(1, max(min(_LONGEST_PERIOD, len(positions) // 3), 1) + 1)
    points = positions[:, 0] + 1j * positions[:, 1]
    seen = np.flatnonzero(~np.isnan(points))
    at = np.random.default_rng(0).permutation(seen[seen >= lags[-1]])[:500]
    if not len(at):
        return 1
    apart = np.nan_to_num(abs(points[at][None] - points[at[None] - lags[:, None]]), nan=np.inf)
    distances = np.quantile(apart, 0.4, axis=1, method="nearest")
    return int(lags[np.argmax(distances <= max(1.5 * distances.min(), _NEAR_ENOUGH * distances[0]) + 1e-9)])
