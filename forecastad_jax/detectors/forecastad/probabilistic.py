"""The default forecaster: several views of a frame, each on its normal scale, and a context that keeps faults out.

The views, or heads, are the filter responses of `appearance`, their change since the last trusted frame, and the
code against forecasts from trusted frames of several ages and from the time alone. The score is the highest head.
A frame that scores above the gate is not trusted and enters no context, so a lasting fault is still compared with
the time before it. As that time recedes the forecasts widen, until only the context-free views remain.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from forecastad_jax.detectors.forecastad import appearance, dynamics
from forecastad_jax.detectors.forecastad.appearance import FILTER_NAMES, LAGS, Look
from forecastad_jax.detectors.forecastad.footage import Footage, Role
from forecastad_jax.detectors.forecastad.frames import Lens
from forecastad_jax.detectors.forecastad.method import BATCH, Forecaster, Params, Verdicts
from forecastad_jax.detectors.forecastad.timeline import Ticks, Timeline
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.loop import Schedule, Trainer

_HORIZONS = (1, 4, 16, 64)  # trusted frames back
_NEVER = 2.0 * dynamics.OLDEST  # the age of a context that does not exist
_GATE = 2.0  # a head is 0 at its normal median and 1 at the mean of its highest 2%
_CYCLES_FOR_DELTA = 3  # with fewer, the time in the cycle would only be learned by heart

_SOURCES = (*(f"the forecast from {back} trusted frame(s) back" for back in _HORIZONS), "this time in the cycle")
_CAUSES = (
    *(f"A {name} is unlike normal frames" for name in FILTER_NAMES),
    *(f"A {name} has changed since the last trusted frame" for name in FILTER_NAMES),
    "The frame's texture is unlike normal frames",
    *(f"The overall level does not fit {source}" for source in _SOURCES),
    *(f"The broad pattern does not fit {source}" for source in _SOURCES),
)
_LOCAL = 2 * len(FILTER_NAMES)


class Context(NamedTuple):
    """The latest trusted frames, newest first.

    Attributes:
        responses: Those of the newest.
        lateness: How long the cycle had been running when its first frame was seen.
    """

    anchors: Float[Array, "trusted 3 components"]
    ages: Float[Array, " trusted"]
    responses: Float[Array, "filters rows columns"]
    lateness: Float[Array, ""]


@dataclass(frozen=True)
class ProbabilisticForecaster(Forecaster):
    """See the module."""

    use_tau: bool

    @classmethod
    def from_config(cls, lens: Lens, timeline: Timeline, config: ConfigDict) -> "ProbabilisticForecaster":
        """See `Forecaster`."""
        return cls(lens, timeline, config.use_tau)

    def _gaps(self, tau: Float[np.ndarray, "*frames"]) -> Float[np.ndarray, "*frames"]:
        return tau / self.timeline.step if self.use_tau else 0 * tau + 1

    def fit(self, footage: Footage, config: ConfigDict, trainer: Trainer) -> Params:
        """Fit the appearance, then the dynamics, then put the heads on one scale."""
        looks = jax.device_put(appearance.fit(footage, config.latent_size))
        codes = map_batches(functools.partial(_encode, self.lens, looks), footage.raw, len(footage), BATCH)
        use_delta = config.use_delta and footage.cycles[-1] + 1 >= _CYCLES_FOR_DELTA
        pace = np.float32(use_delta / max(self.timeline.cycle_length, self.timeline.step))
        begins = footage.first == np.arange(len(footage))
        history = dynamics.History(codes, self._gaps(footage.ticks.tau), footage.ticks.delta * pace, begins)
        params = {
            "appearance": looks,
            "dynamics": dynamics.fit(footage, history, Schedule.from_config(config), trainer),
            "pace": pace,
            "persistence": self._persistence(looks, footage),
            "centres": np.zeros(len(_CAUSES), np.float32),
            "widths": np.ones(len(_CAUSES), np.float32),
            "gate": np.float32(np.inf),
        }
        centres, tops = zip(*(self._levels(params, footage, role) for role in (Role.VALIDATE, Role.FIT)), strict=True)
        widths = np.maximum(np.maximum(*tops) - centres[0], _least_widths())
        return params | {"centres": centres[0], "widths": widths, "gate": np.float32(_GATE)}

    def _levels(self, params: Params, footage: Footage, role: Role) -> tuple[np.ndarray, np.ndarray]:
        """Each head's median, and the mean of its highest 2%, on normal frames."""
        batches = self.replay(jax.device_put(params), footage, footage.sample(4096, role, run=512), "heads")
        heads = np.sort(np.concatenate([batch for (batch,) in batches]), axis=0)
        return np.median(heads, axis=0), heads[-max(1, len(heads) // 50) :].mean(axis=0)

    def _persistence(self, looks: Params, footage: Footage) -> Float[np.ndarray, "lags filters"]:
        """The correlation of each filter's response with the one `LAGS` frames earlier, on validation frames."""
        frames, rows = footage.sample(256, Role.VALIDATE), []
        for lag in LAGS:
            later = frames[frames - lag >= footage.first[frames]]
            if not len(later):
                rows.append(np.zeros(len(FILTER_NAMES)))
                continue
            pairs = np.stack([later, later - lag], axis=1)
            kernel = functools.partial(_products, self.lens, looks)
            both, squares = map_batches(kernel, functools.partial(_raw, footage, pairs), len(pairs), BATCH)
            rows.append(both.sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-12))
        return np.clip(np.minimum.accumulate(rows), 0, 0.99).astype(np.float32)

    def observe(self, params: Params, frames: Float[Array, "frames rows columns"]) -> Look:
        """See `Forecaster`."""
        return appearance.look(params["appearance"], frames)

    def initial_state(self, params: Params) -> Context:
        """See `Forecaster`."""
        components, trusted = len(params["appearance"]["scales"]), max(_HORIZONS)
        shapes = (trusted, 3, components), (trusted,), (len(FILTER_NAMES), *self.lens.shape), ()
        return Context._make(np.zeros(shape, np.float32) for shape in shapes)

    def advance(self, params: Params, state: Context, observed: Look, ticks: Ticks) -> tuple[Context, Verdicts]:
        """See `Forecaster`."""
        return lax.scan(lambda context, frame: self._judge(params, context, *frame), state, (observed, ticks))

    def cause(self, heads: Float[np.ndarray, " heads"]) -> str:
        """See `Forecaster`."""
        return _CAUSES[int(np.argmax(heads))]

    def _judge(self, params: Params, context: Context, look: Look, tick: Ticks) -> tuple[Context, Verdicts]:
        ages = jnp.where(tick.opens, _NEVER, jnp.minimum(context.ages + self._gaps(tick.tau), _NEVER))
        lateness = lax.cond(tick.opens, lambda: _lateness(params, look, tick), lambda: context.lateness)
        # Until a cycle has enough trusted frames, a long horizon uses the oldest of them.
        slots = jnp.clip(jnp.array(_HORIZONS) - 1, 0, jnp.maximum((ages <= dynamics.OLDEST).sum() - 1, 0))
        delta = jnp.minimum((tick.delta + lateness) * params["pace"], 1.0)
        queries = dynamics.Query(context.anchors[jnp.append(slots, 0)], jnp.append(ages[slots], _NEVER), delta)
        each = jax.vmap(dynamics.forecast, (None, dynamics.Query(0, 0, None), None))  # type: ignore[arg-type]
        forecasts = each(params["dynamics"], queries, look.code[0])
        surprises = jax.vmap(dynamics.Forecast.standardise, (0, None))(forecasts, look.code)

        maps, busyness = _local_maps(params["persistence"], look.responses, context.responses, ages[0])
        pattern = jnp.sqrt(jnp.square(surprises[:, 1:]).sum(1) / max(1, len(look.code) - 1))
        raw = [maps.max((1, 2)), jnp.log(busyness[:1] + 1e-3), jnp.abs(surprises[:, 0]), pattern]
        heads = (jnp.concatenate(raw) - params["centres"]) / params["widths"]
        score = heads.max()

        anchor = dynamics.next_anchor(context.anchors[0], look.code, ages[0])
        admitted = Context(
            jnp.concatenate([anchor[None], context.anchors[:-1]]), jnp.append(0.0, ages[:-1]), look.responses, lateness
        )
        refused = context._replace(ages=ages, lateness=lateness)
        context = jax.tree.map(functools.partial(jnp.where, score <= params["gate"]), admitted, refused)
        nearest = dynamics.Query(queries.anchor[0], queries.age[0], delta)
        pictures = _pictures(params, nearest), _anomaly_map(params, look, forecasts, maps, heads)
        return context, Verdicts(score, heads, *pictures[0], pictures[1])


def _raw(footage: Footage, pairs: np.ndarray, at: np.ndarray) -> Float[np.ndarray, "pairs 2 height width"]:
    return footage.raw(pairs[at])


def _least_widths() -> Float[np.ndarray, " heads"]:
    """About what pure noise gives; a few quiet validation frames must not make a head touchier than that."""
    widths = [1.0] * _LOCAL + [0.1] + [2.0] * len(_SOURCES) + [0.5] * len(_SOURCES)
    return np.array(widths, np.float32)


def _lateness(params: Params, look: Look, tick: Ticks) -> Float[Array, ""]:
    """A recording may begin in mid-cycle: believe the time of day if it explains the first frame far better."""

    def misfit(delta: Array) -> Array:
        query = dynamics.Query(jnp.zeros((3, len(look.code))), jnp.float32(_NEVER), delta * params["pace"])
        return jnp.abs(dynamics.forecast(params["dynamics"], query, look.code[0]).standardise(look.code)[0])

    on_time, late = jax.vmap(misfit)(jnp.array([tick.delta, tick.lateness]))
    return jnp.where(on_time > late + 5, tick.lateness, 0.0)


def _local_maps(
    persistence: Float[Array, "lags filters"],
    responses: Float[Array, "filters rows columns"],
    earlier: Float[Array, "filters rows columns"],
    age: Float[Array, ""],
) -> tuple[Float[Array, "maps rows columns"], Float[Array, " maps"]]:
    """The responses and their changes, each against its own mean size where the whole frame is busier than normal."""
    lags = np.log([*LAGS, dynamics.OLDEST], dtype=np.float32)
    kept = jax.vmap(lambda known: jnp.interp(jnp.log(age + 1e-6), lags, jnp.append(known, 0.0)), 1)(persistence)
    changes = (responses - kept[:, None, None] * earlier) * lax.rsqrt(1 - kept**2)[:, None, None]
    sizes = jnp.abs(jnp.concatenate([responses, changes]))
    busyness = sizes.mean((1, 2)) * np.float32(np.sqrt(np.pi / 2))
    return sizes / jnp.clip(busyness, 1, 3)[:, None, None], busyness


def _pictures(params: Params, query: dynamics.Query) -> tuple[Array, Array]:
    """The forecast frame, made without a look at the actual one, and each pixel's standard deviation."""
    looks = params["appearance"]
    level = dynamics.forecast(params["dynamics"], query, jnp.zeros(())).centre[0]
    expected = dynamics.forecast(params["dynamics"], query, level)
    scales = looks["scales"] * (expected.below + expected.above) / 2
    variance = 5 / 3 * jnp.tensordot(scales**2, looks["basis"] ** 2, 1)  # that of a Student-t with 5 degrees
    gain = np.prod([np.square(matrix[len(matrix) // 2]).sum() for matrix in appearance.filter_bank(variance.shape)[0]])
    variance += appearance.variances(looks, level[None])[0, 0] / gain  # the remainder, taken as white noise
    return looks["mean"] + appearance.draw(looks, expected.centre), jnp.sqrt(variance)


def _anomaly_map(params: Params, look: Look, forecasts: dynamics.Forecast, maps: Array, heads: Array) -> Array:
    """The local heads at every pixel, and the worst forecast's error scaled to peak at its head."""
    centres, widths = (params[name][:_LOCAL, None, None] for name in ("centres", "widths"))
    level, pattern = heads[_LOCAL + 1 :].reshape(2, -1)
    is_level = (jnp.arange(len(look.code)) == 0) == (level.max() > pattern.max())
    worst = jnp.maximum(level, pattern)
    error = jnp.abs(appearance.draw(params["appearance"], is_level * (look.code - forecasts.centre[worst.argmax()])))
    local = ((maps - centres) / widths).max(0)
    # A local fault also bends the code; its own place says more than that.
    broad = jnp.where(worst.max() > local.max(), worst.max(), 0) * error / (error.max() + 1e-12)
    return jnp.maximum(jnp.maximum(local, broad), 0)


@functools.partial(jax.jit, static_argnums=0)
def _encode(lens: Lens, looks: Params, frames: Array) -> Array:
    return appearance.encode(looks, lens(frames))


@functools.partial(jax.jit, static_argnums=0)
def _products(lens: Lens, looks: Params, pairs: Float[Array, "pairs 2 height width"]) -> tuple[Array, Array]:
    later, earlier = (appearance.look(looks, lens(pairs[:, i])).responses for i in (0, 1))
    return (later * earlier).mean((2, 3)), (later**2 + earlier**2).mean((2, 3)) / 2
