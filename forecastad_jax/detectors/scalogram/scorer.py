"""From a signal to the scores of its rows, given a way to score one window."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree
from typing_extensions import override

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.detectors.monitoring.clock import UNBROKEN, Clock, advance_clock, as_run, no_time
from forecastad_jax.detectors.precise import LARGEST, Precise, precise
from forecastad_jax.detectors.scalogram.windows import (
    batch_size,
    cells_of,
    covering_means,
    stride_for,
    traced_cells,
    window_rows,
)
from forecastad_jax.detectors.scorer import Numbers, Scorer, or_worst, require_shape
from forecastad_jax.errors import InputError
from forecastad_jax.nn.scalogram import ScalogramAutoencoder
from forecastad_jax.nn.wavelets import Transform


class Stream(NamedTuple):
    """The latest raw rows of a signal, as (window, channels), of which the last `seen` are real; and the time."""

    recent: Precise
    seen: Int[Array, ""]
    time: Precise | None = None


class Inspection(NamedTuple):
    """The scores of some windows, and what lies behind them.

    Attributes:
        scores: Each window's score, with its discount.
        blame: What each channel and each of the scorer's `aspects` adds to the score, before the discount.
        images: The wavelet pictures, one for each of the scorer's `planes`.
        reconstructions: What the autoencoder makes of them.
        discounts: The factor in each score: 1, or less while a signal's first window is filling.
    """

    scores: Float[Array, " batch"]
    blame: Float[Array, "batch channels aspects"]
    images: Float[Array, "batch channels planes scales columns"]
    reconstructions: Float[Array, "batch channels planes scales columns"]
    discounts: Float[Array, " batch"] | float = 1.0


@dataclass(frozen=True)
class ScalogramScorer(Scorer):
    """Scores a signal by its windows. A subclass says how one window is scored.

    With s(t) the score of the window that ends at row t, `step` and the causal `score` give row t the score
    warm_up[min(t, window - 1)] s(t), or its `least_scores`. Otherwise a row has the mean s of the windows that cover
    it. After a gap in the times, t counts from 0 again, and no window reaches back.

    The params are the autoencoder's `weights`, the `warm_up` discounts, and what the subclass adds.

    Attributes:
        network: The autoencoder.
        window: The rows in a window.
        channels: The values in a row.
        causal: Whether `score` uses no later rows.
        overlap: The least number of windows over each row, if it does.
        most_windows: The most windows that are scored at once.
        clock: What counts as a gap. Without one, times are ignored.
    """

    network: ScalogramAutoencoder
    window: int
    channels: int
    causal: bool
    overlap: int
    most_windows: int
    clock: Clock | None = None

    aspects: ClassVar[tuple[str, ...]]
    planes: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def window_multiple(self) -> int:
        """What the window must be a multiple of."""

    @abstractmethod
    def transform(self) -> Transform:
        """The wavelet transform. It follows from the sizes, so it is a constant of each compiled function."""

    @abstractmethod
    def standardise(self, units: PyTree, windows: Precise | np.ndarray) -> Float[AnyArray, "batch channels rows"]:
        """Raw values as the float32 that `compare` takes. They and the `units` are both `Precise`, or both float64."""

    @abstractmethod
    def compare(self, params: PyTree, windows: Float[Array, "batch channels window"]) -> Inspection:
        """How far standardised, finite windows are from normal ones."""

    def least_scores(self, params: PyTree, windows: Float[Array, "batch channels window"]) -> Float[Array, " batch"]:
        """What no discount goes below, so that a gross fault shows before a window has filled."""
        return jnp.zeros(len(windows), jnp.float32)

    @property
    def stride(self) -> int:
        """The rows from one covering window to the next."""
        return stride_for(self.window, self.overlap)

    @property
    def batch_size(self) -> int:
        """How many windows are scored at once."""
        return batch_size(self.most_windows, self.channels, self.window)

    @override
    def init(self, params: PyTree) -> Stream:
        nothing = precise(jnp.zeros((self.window, self.channels), jnp.float32))
        return Stream(nothing, jnp.zeros((), jnp.int32), no_time(self.clock))

    @override
    def step(
        self, params: PyTree, state: Stream, item: Numbers, time: Numbers | None = None
    ) -> tuple[Stream, Float[Array, ""]]:
        row = as_precise(item)
        if row.high.squeeze().ndim <= 1:
            row = jax.tree.map(jnp.ravel, row)
        require_shape(row, (self.channels,), "one time step")
        state, scores = self.advance(params, state, row.take(np.newaxis), as_run(time))
        return state, scores[0]

    def advance(
        self, params: PyTree, state: Stream, items: Numbers, times: Numbers | None = None
    ) -> tuple[Stream, Float[Array, " steps"]]:
        """What `step` gives for each of some consecutive rows, computed in parallel, and the state after the last."""
        state, windows = self._appended(state, items, times)
        return state, or_worst(self._map_windows(self.score_windows, params, *windows))

    def inspect(self, params: PyTree, state: Stream, items: Numbers, times: Numbers | None = None) -> Inspection:
        """What lies behind each score of `advance`. Under `jit`, the fields that go unused cost nothing."""
        inspection = self._map_windows(self.inspect_windows, params, *self._appended(state, items, times)[1])
        return inspection._replace(scores=or_worst(inspection.scores))

    @override
    def score(self, params: PyTree, values: Numbers, times: Numbers | None = None) -> Float[Array, " steps"]:
        rows = self._as_rows(values)
        steps = len(rows.high)
        if steps < self.window:
            raise InputError(
                f"A signal of shape {rows.high.shape} is shorter than one window of {self.window} rows; give a longer "
                "one, or use `advance`."
            )
        if self.causal:
            return self.advance(params, self.init(params), rows, times)[1]
        if self.clock and times is not None:
            _, places = advance_clock(self.clock, no_time(self.clock), jnp.int32(0), times, steps)
            cells, count = traced_cells(places, self.stride)
        else:
            cells, count = jax.tree.map(jnp.asarray, cells_of(UNBROKEN, steps, self.stride)), None
        seen = jnp.minimum(cells.ends + 1 - cells.starts, self.window)
        scores = self._map_windows(self.score_windows, params, rows, cells.ends, seen, count)
        means = covering_means(scores, cells, jnp.arange(len(scores)), self.window, self.stride)
        cell_of_row = jnp.zeros(steps, jnp.int32).at[cells.ends + 1].set(1, mode="drop").cumsum()
        return or_worst(means[cell_of_row])

    @override
    def profiles(self, params: PyTree, values: Numbers) -> Precise:
        return self._as_rows(values)

    @override
    def profile(self, params: PyTree, item: Numbers) -> Precise:
        return jax.tree.map(jnp.ravel, as_precise(item))

    def inspect_windows(
        self, params: PyTree, windows: Float[Array, "batch channels window"], seen: Int[Array, " batch"]
    ) -> Inspection:
        """`compare`, discounted for windows of which only `seen` rows are real. A window with a NaN scores NaN."""
        params = jax.tree.map(jnp.asarray, params)
        is_missing = jnp.isnan(windows)
        known = jnp.where(is_missing, 0, windows)
        inspection, discounts = self.compare(params, known), params["warm_up"][seen - 1]
        least = jnp.where(seen < self.window, self.least_scores(params, known), 0)
        scores = jnp.where(is_missing.any((1, 2)), jnp.nan, jnp.maximum(discounts * inspection.scores, least))
        return inspection._replace(scores=scores, discounts=discounts)

    def score_windows(
        self, params: PyTree, windows: Float[Array, "batch channels window"], seen: Int[Array, " batch"]
    ) -> Float[Array, " batch"]:
        """The scores of `inspect_windows` alone."""
        return self.inspect_windows(params, windows, seen).scores

    def _as_rows(self, values: Numbers) -> Precise:
        """The values as (steps, channels)."""
        rows = as_precise(values)
        if self.channels == 1 and rows.high.ndim == 1:
            rows = rows.take(np.s_[:, None])
        require_shape(rows, (None, self.channels), "a signal")
        if not len(rows.high):
            raise InputError(f"A signal of shape {rows.high.shape} has no rows; give at least one.")
        return rows

    def _appended(
        self, state: Stream, items: Numbers, times: Numbers | None
    ) -> tuple[Stream, tuple[Precise, Int[Array, " steps"], Int[Array, " steps"]]]:
        """The next state; and the old rows with the items, each item's place among them, and its window's real rows."""
        new = self._as_rows(items)
        rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), state.recent, new)
        time, places = advance_clock(self.clock, state.time, state.seen, times, len(new.high))
        ends, seen = self.window + jnp.arange(len(places), dtype=jnp.int32), jnp.minimum(places + 1, self.window)
        return Stream(rows.take(slice(-self.window, None)), seen[-1], time), (rows, ends, seen)

    def _map_windows(
        self,
        function: Callable[[PyTree, Array, Array], PyTree],
        params: PyTree,
        rows: Precise,
        ends: Int[Array, " windows"],
        seen: Int[Array, " windows"],
        count: Int[Array, ""] | None = None,
    ) -> PyTree:
        """`function` of the windows whose last rows are `ends`, a batch at a time so that the memory is bounded.

        With a `count`, only that many scores are wanted, and the batches after them are skipped.
        """
        signal = self._standardised_signal(params, rows)

        def of_batch(batch: Int[Array, " batch"]) -> PyTree:
            windows = signal[:, window_rows(ends[batch], seen[batch], self.window)]
            return function(params, windows.swapaxes(0, 1), seen[batch])

        def if_wanted(batch: Int[Array, " batch"]) -> PyTree:
            assert count is not None
            return lax.cond(batch[0] < count, of_batch, lambda batch: jnp.zeros(len(batch), jnp.float32), batch)

        results = lax.map(of_batch if count is None else if_wanted, _equal_batches(len(ends), self.batch_size))
        return jax.tree.map(lambda result: result.reshape(-1, *result.shape[2:])[: len(ends)], results)

    def _standardised_signal(self, params: PyTree, rows: Precise) -> Float[Array, "channels steps"]:
        """NaN where a value is missing. Such a value enters no arithmetic, so it spoils no gradient."""
        is_known = jnp.isfinite(rows.high).T
        known = jax.tree.map(lambda part: jnp.where(is_known, part.T, 0)[None], rows)
        return jnp.where(is_known, self.standardise(params["units"], known)[0], jnp.nan)


def as_precise(values: Numbers) -> Precise:
    """`precise(values)`, in which a finite number beyond float32 stays finite, since it is wild and not missing."""
    if isinstance(values, Precise | jax.Array):
        return precise(values)
    values = np.ma.filled(np.asanyarray(values, np.float64), np.nan)
    return precise(np.where(np.isfinite(values), values.clip(-LARGEST, LARGEST), np.nan))


def _equal_batches(length: int, most: int) -> Int[Array, "batches batch"]:
    """The indices below `length` in as few batches as may be, filled up with the last index."""
    batches = math.ceil(length / most)
    size = math.ceil(length / batches)
    return jnp.minimum(jnp.arange(batches * size), length - 1).reshape(batches, size)
