"""How a frame's code moves: a forecast with a spread, from an earlier frame of any age or from the time alone.

The level is forecast from its own past and the time in the cycle. Each other component is forecast from its own
past, given the level. So few inputs keep a network that has seen a dozen days from telling them apart by heart.
"""

from dataclasses import dataclass
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.method import Params
from forecastad_jax.training.loop import Examples, Schedule, Trainer

OLDEST = 256  # ages are in usual gaps between frames; an older anchor says nothing

_AGES = 2.0 ** np.arange(9)  # at which the usual change is tabulated
_TREND_MEMORIES = (3.0, 15.0)
_DEGREES_OF_FREEDOM = 5.0
_PAIRS = 100_000


class Query(NamedTuple):
    """What a forecast may know.

    Attributes:
        anchor: An earlier frame's code, then its running averages over `_TREND_MEMORIES`.
        age: The time since that frame; above `OLDEST` there is no anchor.
        delta: The time since the cycle began, as a share of the longest training cycle.
    """

    anchor: Float[Array, "3 components"]
    age: Float[Array, ""]
    delta: Float[Array, ""]


class Forecast(NamedTuple):
    """A Student-t for each component, with one scale below its centre and another above: clouds only ever cool."""

    centre: Float[Array, " components"]
    below: Float[Array, " components"]
    above: Float[Array, " components"]

    def standardise(self, code: Float[Array, " components"]) -> Float[Array, " components"]:
        """How many scales the code lies from the centre."""
        return (code - self.centre) / jnp.where(code < self.centre, self.below, self.above)


def next_anchor(
    anchor: Float[Array, "3 components"], code: Float[Array, " components"], age: Float[Array, ""]
) -> Float[Array, "3 components"]:
    """The anchor that a frame makes, given the previous one and its age."""
    kept = jnp.exp(-age / jnp.array(_TREND_MEMORIES))[:, None]
    return jnp.concatenate([code[None], kept * anchor[1:] + (1 - kept) * code[None]])


class _Head(nn.Module):
    """From each component's features to its centre and log-scales, in units of its usual change."""

    @nn.compact
    def __call__(self, features: Float[Array, "components features"]) -> Float[Array, "components 3"]:
        own = self.param("own", nn.initializers.zeros, (len(features), 32))
        hidden = nn.silu(nn.Dense(32, precision="highest")(features) + own)
        hidden = nn.silu(nn.Dense(32, precision="highest")(hidden))
        last = nn.Dense(3, kernel_init=nn.initializers.zeros, precision="highest")
        return last(jnp.concatenate([hidden, features], axis=1))


class Network(nn.Module):
    """The two heads."""

    @nn.compact
    def __call__(self, usual: Float[Array, "ages components"], query: Query, level: Float[Array, ""]) -> Forecast:
        """Forecast a code. Only the components after the first see the actual `level`."""
        anchored = query.age <= OLDEST
        octave = jnp.log2(jnp.clip(query.age, 0.25, OLDEST))
        blend = jnp.maximum(1 - jnp.abs(jnp.maximum(octave, 0) - jnp.arange(len(_AGES))), 0)
        unit = jnp.where(anchored, (blend[:, None] * usual).sum(0), 1.0)
        start, trends = anchored * query.anchor[0], anchored * (query.anchor[:1] - query.anchor[1:])
        trends /= usual[np.array([2, 4])]
        shared = [anchored, anchored * octave / 4, 2 * query.delta - 1, jnp.log(query.delta + 0.003) / 2]
        own = [jnp.arcsinh(start), *jnp.arcsinh(2 * trends), *jnp.clip(trends, -10, 10)]
        features = jnp.stack(jnp.broadcast_arrays(*own, *shared), axis=1)
        outputs = _Head(name="level")(features[:1])
        if len(unit) > 1:
            given = jnp.arcsinh(jnp.array([level, (level - start[0]) / unit[0]]))
            others = jnp.concatenate([features[1:], jnp.tile(given, (len(unit) - 1, 1))], axis=1)
            outputs = jnp.concatenate([outputs, _Head(name="shape")(others)])
        below, above = unit[None] * jnp.exp(4 * jnp.tanh(outputs[:, 1:].T / 4))
        return Forecast(start + unit * outputs[:, 0], below, above)


def forecast(params: Params, query: Query, level: Float[Array, ""]) -> Forecast:
    """The forecast of one code."""
    return Network().apply({"params": params["weights"]}, params["usual"], query, level)  # type: ignore[return-value]


def _loss(params: PyTree, stats: PyTree, batch: tuple, key: PRNGKeyArray, training: bool) -> tuple[Array, PyTree]:
    """The negative log-likelihood, with the level weighing as much as the other components together."""

    def one(query: Query, code: Array) -> Array:
        expected = forecast({"weights": params, "usual": stats}, query, code[0])
        tails = (_DEGREES_OF_FREEDOM + 1) / 2 * jnp.log1p(expected.standardise(code) ** 2 / _DEGREES_OF_FREEDOM)
        terms = tails + jnp.log(expected.below + expected.above)
        return terms[0] + terms.mean()

    return jax.vmap(one)(*batch), stats


@jax.jit
def _anchors(codes: Float[Array, "frames components"], ages: Float[Array, " frames"]) -> Array:
    def step(anchor: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        anchor = next_anchor(anchor, *frame)
        return anchor, anchor

    return lax.scan(step, jnp.zeros((3, codes.shape[1])), (codes, ages))[1]


@jax.jit
def _initial_weights(key: PRNGKeyArray, usual: Array) -> PyTree:
    zero = jnp.zeros(())
    return Network().init(key, usual, Query(jnp.zeros((3, usual.shape[1])), zero, zero), zero)["params"]


@dataclass(frozen=True)
class History:
    """The footage as the forecast sees it: each frame's code, time since the previous one, and `Query.delta`."""

    codes: Float[np.ndarray, "frames components"]
    gaps: Float[np.ndarray, " frames"]
    delta: Float[np.ndarray, " frames"]
    begins: Bool[np.ndarray, " frames"]


def _usual_changes(footage: Footage, codes: np.ndarray) -> Float[np.ndarray, "ages components"]:
    """The root-mean-square change over each of `_AGES`; past the longest run, that of unrelated frames."""
    frames, rows = footage.where(Role.FIT), []
    for age in _AGES.astype(int):
        later = frames[frames - age >= footage.first[frames]]
        rows.append(np.sqrt(np.mean((codes[later] - codes[later - age]) ** 2, axis=0)) if len(later) else 1.0)
    table = np.stack([np.broadcast_to(row, codes.shape[1]) for row in rows])
    return np.maximum(np.maximum.accumulate(table), 1e-4).astype(np.float32)


def fit(footage: Footage, history: History, schedule: Schedule, trainer: Trainer) -> Params:
    """Train on pairs of an anchor and a later frame, their distances spread evenly on a log scale."""
    anchors = np.asarray(_anchors(history.codes, np.where(history.begins, np.float32(np.inf), history.gaps)))
    clock, usual = np.cumsum(history.gaps, dtype=np.float64), _usual_changes(footage, history.codes)
    rng = np.random.default_rng(trainer.seed)

    def pairs(role: Role, count: int) -> Examples:
        targets = rng.choice(footage.where(role), count)
        room = np.minimum(targets - footage.first[targets], OLDEST)
        sources = targets - np.minimum(((room + 1.0) ** rng.random(count)).astype(int), room)
        unanchored = (room == 0) | (rng.random(count) < 0.2)
        ages = np.where(unanchored, 2 * OLDEST, clock[targets] - clock[sources]).astype(np.float32)

        def fetch(at: np.ndarray) -> tuple[Query, np.ndarray]:
            return Query(anchors[sources[at]], ages[at], history.delta[targets[at]]), history.codes[targets[at]]

        return Examples(count, fetch)

    weights = _initial_weights(trainer.key("weights"), usual)
    fitting, validating = pairs(Role.FIT, _PAIRS), pairs(Role.VALIDATE, 16 * schedule.batch_size)
    return {
        "weights": trainer.train("forecast", _loss, weights, fitting, validating, schedule, usual).params,
        "usual": usual,
    }
