"""What `update` learns: examples of items that are normal too, each with the score that it had.

An item that resembles its nearest examples in every sign is allowed their scores. With c the `ceiling` that they set,

    score' = typical + (score - typical) (threshold - typical) / (c - typical)    for a score above the typical one,

so it raises an alarm only above c. Any other item keeps its score, so the detector is blunted nowhere else.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from typing_extensions import override

from forecastad_jax.data.recording import Recording
from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.monitoring.layout import Observation, ProfileLayout, Profiles
from forecastad_jax.detectors.monitoring.reference import Reference
from forecastad_jax.detectors.monitoring.signs import Params, signs_for, standardise
from forecastad_jax.detectors.monitoring.summaries import Summary, summaries, summarise_stretch
from forecastad_jax.detectors.neighbors import nearest
from forecastad_jax.detectors.precise import precise
from forecastad_jax.detectors.scorer import WORST_SCORE, Numbers, Scorer

MOST_EXAMPLES = 1024

_CANDIDATES = 8 * MOST_EXAMPLES
_NEIGHBORS = 16
_HEADROOM = 1.25  # times the neighbours' highest score, measured from the typical one
_FARTHEST = 4.5  # standard deviations, in any one summary
_LOCAL_SPREAD = 1.5  # times the neighbours' variance, since the nearest agree better than the others
_BATCH_VALUES = 2**17


class State(NamedTuple):
    """The standardised profiles that signs look back to, and the running `Summary` of the signs."""

    rows: Float[Array, "lags profile"]
    summary: Summary


class Allowance(NamedTuple):
    """For each item, the score up to which it is normal (-inf if it resembles no example), and whether it is plain."""

    ceilings: Float[Any, " items"]
    is_ordinary: Bool[Any, " items"]


@dataclass(frozen=True)
class Acceptance:
    """Compares items with the examples. Its params are those that `accept` returns, with `units`, `signs`, `usual`."""

    layout: ProfileLayout

    def init(self, params: Params) -> State:
        """The state before a recording's first item."""
        rows = jnp.zeros((signs_for(self.layout).lags, len(params["units"]["scale"])))
        return State(rows, Summary.blank(len(params["spread"])))

    @functools.partial(jax.jit, static_argnums=0)
    def advance(self, params: Params, state: State, profiles: Numbers) -> tuple[State, Allowance]:
        """The allowances of consecutive items."""
        rows = jnp.concatenate([state.rows, standardise(params["units"], profiles)])
        seen = state.summary.seen + jnp.arange(len(rows) - len(state.rows))
        signs = signs_for(self.layout)(params["signs"], rows, seen) / params["spread"][None]
        summary, described = summaries(state.summary, signs, self.layout.window)
        described = (described - params["usual"][:1]) / params["usual"][1:]
        slack = jnp.maximum(self.layout.window / (seen + 1), 1)  # a summary of few rows is uncertain
        ceilings = _ceilings(params, lax.stop_gradient(described), slack)
        is_ordinary = jnp.square(described).max(1) < slack * _FARTHEST**2
        return State(rows[len(seen) :], summary), Allowance(ceilings, is_ordinary)

    def allowances(self, params: Params, profiles: Profiles) -> Allowance:
        """`advance` over one recording, from the host, in batches of one shape."""
        size = 1 if len(profiles) == 1 else max(_BATCH_VALUES // params["examples"].shape[1], 1)
        size, state, parts = min(size, 512), self.init(params), []
        for start in range(0, len(profiles), size):
            batch = profiles[start : start + size]
            filled = np.pad(batch, ((0, size - len(batch)), (0, 0)), mode="edge")
            state, allowance = self.advance(params, state, jax.device_put(precise(filled)))
            parts.append(jax.device_get(allowance))
        return jax.tree.map(lambda *columns: np.concatenate(columns)[: len(profiles)], *parts)

    def ceilings_of_recording(self, allowance: Allowance) -> Float[Any, " items"]:
        """The ceilings for `decision_function`. A plain row's score may cover an accepted event that lies ahead."""
        ceilings = ahead = allowance.ceilings
        if not self.layout.looks_ahead:
            return ceilings
        xp = ceilings.__array_namespace__()
        for doubling in range(math.ceil(math.log2(self.layout.window))):
            ahead = xp.maximum(ahead, xp.pad(ahead, (0, 2**doubling), mode="edge")[2**doubling :])
        return xp.where(allowance.is_ordinary, ahead, ceilings)


def _ceilings(
    params: Params, described: Float[Array, "items summaries"], slack: Float[Array, " items"]
) -> Float[Array, " items"]:
    """An item resembles its neighbours within their own spread, or that of the training data if it is wider."""
    typical, threshold = params["scale"]

    def one(item: tuple[Array, Array, Int[Array, " neighbors"]]) -> Array:
        summary, slack, neighbors = item
        examples = params["examples"][neighbors]
        squares = jnp.square(summary - examples.mean(0)) / jnp.maximum(slack, _LOCAL_SPREAD * examples.var(0))
        resembles = (squares.max() < _FARTHEST**2) & (squares.mean() < 1 + 4 / math.sqrt(len(summary)))
        ceiling = jnp.maximum(typical + _HEADROOM * (params["scores"][neighbors].max() - typical), threshold)
        return jnp.where(resembles, ceiling, -jnp.inf)

    neighbors = nearest(described, params["examples"], min(_NEIGHBORS, len(params["examples"])))
    return lax.map(one, (described, slack, neighbors), batch_size=min(64, len(described)))


def lowered(scale: Any, scores: Float[SameArray, "*items"], ceilings: Float[SameArray, "*items"]) -> SameArray:
    """The scores under their ceilings. `scale` holds the typical score and the threshold."""
    xp, (typical, threshold) = scores.__array_namespace__(), scale
    is_raised = (ceilings > threshold) & (scores > typical) & (scores < WORST_SCORE)
    factors = (threshold - typical) / xp.where(is_raised, ceilings - typical, 1)
    return xp.where(is_raised, typical + (scores - typical) * factors, scores)


class Accepted(NamedTuple):
    """A recording with its scores from before any update, what the monitor sees in it, and the `items` to accept."""

    recording: Recording
    scores: Float[np.ndarray, " items"]
    seen: Observation
    items: slice | Bool[np.ndarray, " items"]

    @property
    def is_chosen(self) -> Bool[np.ndarray, " items"]:
        """`items` as a mask."""
        mask = np.zeros(len(self.scores), bool)
        mask[self.items] = True
        return mask


def accept(
    earlier: Params | None,
    reference: Reference,
    layout: ProfileLayout,
    data: list[Accepted],
    scale: tuple[float, float],
) -> Params | None:
    """The `earlier` examples, and some new ones, which get half of the room at least."""
    share = _CANDIDATES / sum(len(each.scores[each.items]) for each in data)
    chosen = [part for each in data for part in _unlike_training(reference, layout, each, scale[1], share)]
    new = jax.tree.map(lambda *parts: np.concatenate(parts).astype(np.float32), *chosen)
    if not len(new["scores"]):
        return earlier
    old = {name: earlier[name] if earlier else new[name][:0] for name in new}
    new = _thinned(new, max(MOST_EXAMPLES // 2, MOST_EXAMPLES - len(old["scores"])))
    old = _thinned(old, MOST_EXAMPLES - len(new["scores"]))
    return {name: np.concatenate([old[name], new[name]]) for name in new} | {"scale": np.array(scale, np.float32)}


def _unlike_training(
    reference: Reference, layout: ProfileLayout, data: Accepted, threshold: float, share: float
) -> Iterator[Params]:
    """Examples of the items that raise an alarm or leave a sign's range: a `share` of them, where they are many."""
    signs, random = signs_for(layout), np.random.default_rng(0)
    scores, is_chosen = np.maximum(data.scores, data.seen.scores), data.is_chosen
    size = len(scores) if layout.is_series else MOST_EXAMPLES  # a row's summary goes on from the rows before it
    for block in (slice(start, start + size) for start in range(0, len(scores), size)):
        values = signs.of_stretch(reference.signs, standardise(reference.units, data.seen.profiles[block]))
        is_outside = signs.raise_alarms & ((values < reference.low) | (values > reference.high)).any(1)
        is_unlike = is_chosen[block] & ((scores[block] > threshold) | is_outside) & (scores[block] < WORST_SCORE)
        is_unlike &= random.random(len(values)) < max(share, 4 * _NEIGHBORS / max(is_unlike.sum(), 1))
        described = summarise_stretch(values / reference.spread, layout.window)[is_unlike]
        yield {"examples": (described - reference.usual[0]) / reference.usual[1], "scores": scores[block][is_unlike]}


def _thinned(part: Params, most: int) -> Params:
    """At most `most` examples. Half are drawn at random; the rest lie farthest from those, so rare events stay."""
    examples = part["examples"]
    if len(examples) <= most:
        return part
    order = np.random.default_rng(0).permutation(len(examples))
    drawn, others = order[: most // 2], order[most // 2 :]
    squares = np.square(examples).sum(1)
    distances = (squares[None, drawn] - 2 * examples[others] @ examples[drawn].T).min(1) + squares[others]
    kept = np.sort(np.concatenate([drawn, others[np.argsort(-distances)[: most - len(drawn)]]]))
    return {name: array[kept] for name, array in part.items()}


@dataclass(frozen=True)
class UpdatedScorer(Scorer):
    """A detector's scorer after `update`. Its params are `{"model": ..., "accepted": ...}`, and its state is a pair."""

    scorer: Scorer
    acceptance: Acceptance

    @override
    def init(self, params: PyTree) -> PyTree:
        return self.scorer.init(params["model"]), self.acceptance.init(params["accepted"])

    @override
    def step(
        self, params: PyTree, state: PyTree, item: Numbers, time: Numbers | None = None
    ) -> tuple[PyTree, Float[Array, ""]]:
        inner, score = self.scorer.step(params["model"], state[0], item, time)
        profile = self.scorer.profile(params["model"], item)
        outer, allowance = self.acceptance.advance(
            params["accepted"], state[1], jax.tree.map(lambda x: x[None], profile)
        )
        return (inner, outer), lowered(params["accepted"]["scale"], jnp.asarray(score), allowance.ceilings[0])

    @override
    def score(self, params: PyTree, values: Numbers, times: Numbers | None = None) -> Float[Array, " scores"]:
        scores, accepted = jnp.asarray(self.scorer.score(params["model"], values, times)), params["accepted"]
        profiles = self.scorer.profiles(params["model"], values)
        _, allowance = self.acceptance.advance(accepted, self.acceptance.init(accepted), profiles)
        return lowered(accepted["scale"], scores, self.acceptance.ceilings_of_recording(allowance))
