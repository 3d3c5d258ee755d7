"""Choosing the grid and the kernels' least width by the likelihood of held-out normal tracks."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from ml_collections import ConfigDict

import kde
from forecastad_jax.detectors.laser.densities import Layout, Pool, surprise, unit_grid
from forecastad_jax.detectors.laser.movements import VIEWS, Movements
from forecastad_jax.detectors.laser.scores import soften

MOST_TRACKS = 32
"""More tracks than this are not looked at."""
_SIDES = (1, 2, 4, 8, 16, 32)
_WINDOW_FRAMES = (10, 25, 60, 150, 400, 1000)
_MOST_WINDOWS = 512
_FLOORS = tuple(2.0**power for power in range(-10, 1))  # times the view's spread
_LEAST_FLOOR = 1e-5  # of the box: below this, float32 rounding would count as a fault
_QUERIES = 11_000
LEAST_GAIN = 0.01
"""Nats a movement that a change must gain."""


@dataclass(frozen=True)
class Choice:
    """A grid over the unit square, and the floor under each view's kernels."""

    windows: int
    rows: int
    columns: int
    frames: int
    floors: Sequence[float]

    @functools.cached_property
    def grid(self) -> kde.Grid:
        """The grid itself."""
        return unit_grid(self.windows, self.rows, self.columns, self.frames)


class Search:
    """Climbs from a middling choice to the one under which held-out movements are most likely."""

    def __init__(self, movements: Sequence[Movements], config: ConfigDict, seed: int) -> None:
        self._config, self._pool = config, Pool(movements, seed)
        self._layout = functools.lru_cache(maxsize=3)(self._arrange)
        self._known_loss = functools.cache(self._loss)
        self.length, self._leading = self._pool.length, min(VIEWS.index("step"), len(self._pool.targets) - 1)
        # Few tracks take turns at being held out; of many, one quarter is enough.
        count, rng = len(movements), np.random.default_rng(seed)
        folds = np.arange(count) % min(count, 4 if count > 8 else 6)
        self._splits = []
        for fold in range(min(folds.max() + 1, -(-6 // np.count_nonzero(folds == 0)))):
            held = [each for each, own in zip(movements, folds, strict=True) if own == fold]
            frames, origins = (np.concatenate(parts) for parts in list(zip(*held, strict=True))[:2])
            targets = np.concatenate([each.targets for each in held], axis=1)
            at = rng.permutation(np.flatnonzero(~np.isnan(targets[-1, :, 0])))[:_QUERIES]
            self._splits.append((folds != fold, Movements(frames[at], origins[at], targets[:, at])))

    def _arrange(self, grid: kde.Grid) -> Layout:
        return Layout(self._pool, grid, self._config.window_overlap, self._config.max_points)

    def _loss(self, grid: kde.Grid, view: int, floor: float) -> float:
        """The mean held-out negative log-likelihood, with outliers softened as the score softens them."""
        fits = (
            (self._layout(grid).fit(used, self._config.bandwidth, {view: floor}), held) for used, held in self._splits
        )
        values = np.concatenate([surprise(params, grid, held).values[0] for params, held in fits])
        typical = np.median(values)
        return float(typical + soften(values - typical).mean())

    def loss_of(self, choice: Choice) -> float:
        """The loss that `best` minimises."""
        return self._known_loss(choice.grid, self._leading, choice.floors[self._leading])

    def best(self) -> Choice:
        """The grid that suits the step (or the only view), and then each view's floor on it."""
        config, length, leading, views = self._config, self.length, self._leading, len(self._pool.targets)
        counts = sorted({1, *(min(-(-length // frames), _MOST_WINDOWS) for frames in _WINDOW_FRAMES)})
        windows = [config.windows] if config.windows else counts
        sides = _SIDES[:1] if config.rows and config.columns else _SIDES
        ladders = [self._floors(view) for view in range(views)]

        def grid(window: int, side: int) -> kde.Grid:
            return unit_grid(windows[window], config.rows or sides[side], config.columns or sides[side], length)

        def leading_loss(floor: int, side: int, window: int) -> float:
            return self._known_loss(grid(window, side), leading, ladders[leading][floor])

        sizes = len(ladders[leading]), len(sides), len(windows)
        floor, side, window = _climb(leading_loss, sizes)
        chosen = grid(window, side)

        def best_floor(view: int) -> float:
            ladder = ladders[view]
            if view == leading:
                return ladder[floor]
            return ladder[_climb(lambda rung: self._known_loss(chosen, view, ladder[rung]), [len(ladder)])[0]]

        return Choice(chosen.windows, chosen.rows, chosen.columns, length, [best_floor(view) for view in range(views)])

    def _floors(self, view: int) -> list[float]:
        if not self._config.kernel_floor:
            return [0.0]
        sample = self._pool.targets[view, :_QUERIES]
        spread = np.quantile(np.linalg.norm(sample - np.median(sample, axis=0, keepdims=True), axis=1), 0.75)
        return sorted({max(float(spread) * floor, _LEAST_FLOOR) for floor in _FLOORS})


def _climb(loss: Callable[..., float], sizes: Sequence[int]) -> tuple[int, ...]:
    """A local minimum over a box of indices, from its middle, one axis at a time. `loss` should cache its values."""
    place, before = tuple(size // 2 for size in sizes), None
    while place != before:
        before = place
        for axis, size in enumerate(sizes):
            for direction in (1, -1):
                while 0 <= place[axis] + direction < size:
                    other = (*place[:axis], place[axis] + direction, *place[axis + 1 :])
                    if not loss(*other) < loss(*place) - LEAST_GAIN:
                        break
                    place = other
    return place
