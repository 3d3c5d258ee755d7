"""Feeding a scorer from the host, in batches of one shape.

The host selects and normalises the points, so that neither the number of cycles nor their length reaches the compiled
code, and a series is never unfolded into all of its windows at once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from forecastad_jax.detectors.cycles.facts import CycleFacts
from forecastad_jax.detectors.cycles.preprocessing import BATCH, Cycles, Inputs, Scaling, window_steps
from forecastad_jax.detectors.cycles.scorer import Batch, Diagnosis, FeatureScorer, Params
from forecastad_jax.detectors.cycles.splitting import Indices
from forecastad_jax.detectors.monitoring.clock import Starts, start_before
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.sharding import by_platform

_SMALL_BATCH = 8  # so that a single cycle does not cost as much as `BATCH` do


def whole_batch(facts: CycleFacts, scaling: Scaling, selected: Inputs) -> Batch:
    """The batch of cycles, or of full windows, whose points are selected."""
    known = np.full(len(selected), facts.preprocessing.dimension, np.int32)
    return Batch(facts.preprocessing.normalise(scaling, selected), known)


def items_of(facts: CycleFacts, scaling: Scaling, cycles: Cycles, starts: Starts) -> Examples:
    """All that gets a score, as a source of batches: the cycles, or the steps of a series with these `starts`."""
    preprocessing, window = facts.preprocessing, facts.window
    if window is None:
        return Examples(len(cycles), lambda rows: whole_batch(facts, scaling, preprocessing.select(cycles[rows])))

    def windows(ends: Indices) -> Batch:
        first = start_before(starts, ends)
        selected = preprocessing.select(cycles[0, first[:, None] + window_steps(ends - first, window)])
        return Batch(preprocessing.normalise(scaling, selected), preprocessing.known(ends - first, window))

    return Examples(cycles.shape[1], windows)


def evaluate_in_batches(
    scorer: FeatureScorer, params: Params, items: Examples, pick: Callable[[Diagnosis], Any]
) -> Any:
    """What `pick` takes from `scorer.evaluate` of all items, as NumPy arrays. All picks share one compiled kernel."""
    size = _SMALL_BATCH if items.length <= _SMALL_BATCH else by_platform(cpu=BATCH, accelerator=8 * BATCH)
    return map_batches(lambda batch: pick(scorer.evaluate(params, batch)), items.fetch, items.length, size)
