"""The default preset: several views of a frame, each on its normal scale, and a context that keeps faults out.

The views are the filter responses of `appearance`, their change since the last trusted frame, and the code against
forecasts from trusted frames of several ages and from the time alone. A frame that scores above the gate is not
trusted and enters no context, so a lasting fault is still compared with the time before it. As that time recedes the
forecasts widen, until only the context-free views remain.
"""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from ml_collections import ConfigDict
from typing_extensions import override

from forecastad_jax.detectors.forecastad import appearance, dynamics
from forecastad_jax.detectors.forecastad.appearance import FILTER_NAMES, LAGS, Appearance
from forecastad_jax.detectors.frames.batches import diagnose_training_frames
from forecastad_jax.detectors.frames.scorer import Diagnostics, Frames, FrameScorer, Params
from forecastad_jax.detectors.frames.timeline import FrameTimes
from forecastad_jax.detectors.frames.training_frames import TrainingFrames
from forecastad_jax.detectors.parts import Part
from forecastad_jax.nn.code_forecaster import DEGREES_OF_FREEDOM, OLDEST, CodeForecast, CodeQuery, next_anchor
from forecastad_jax.training.loop import Schedule, Trainer

Image = Float[Array, "rows columns"]
LocalMaps = Float[Array, "local_views rows columns"]

_HORIZONS = (1, 4, 16, 64)  # trusted frames back
_GATE = 2.0  # a view is 0 at its normal median and 1 at the mean of its highest 2%
_CYCLES_FOR_DELTA = 3  # with fewer, the time in the cycle would only be learned by heart
_EVIDENCE_OF_LATENESS = 5  # in scales of the level's forecast
_MOST_BUSYNESS = 3  # by which a busy frame's local views are divided

_SOURCES = (*(f"the forecast from {back} trusted frame(s) back" for back in _HORIZONS), "this time in the cycle")
_CAUSES = (
    *(f"A {name} is unlike normal frames" for name in FILTER_NAMES),
    *(f"A {name} has changed since the last trusted frame" for name in FILTER_NAMES),
    "The frame's texture is unlike normal frames",
    *(f"The overall level does not fit {source}" for source in _SOURCES),
    *(f"The broad pattern does not fit {source}" for source in _SOURCES),
)
_LOCAL = 2 * len(FILTER_NAMES)  # how many of the views are peaks of a map
# About what pure noise gives; a few quiet held-out frames must not make a view touchier than that.
_LEAST_WIDTHS = np.array([1.0] * _LOCAL + [0.1] + [2.0] * len(_SOURCES) + [0.5] * len(_SOURCES), np.float32)


class TrustedFrames(NamedTuple):
    """The context: the latest trusted frames, newest first.

    Attributes:
        responses: Those of the newest.
        lateness: How long the cycle had been running when its first frame was seen.
    """

    anchors: Float[Array, "trusted 3 components"]
    ages: Float[Array, " trusted"]
    responses: Float[Array, "filters rows columns"]
    lateness: Float[Array, ""]


@dataclass(frozen=True)
class ProbabilisticScorer(FrameScorer):
    """score = max over the views of (view - its normal median) / its normal width. The statistics are those ratios."""

    expectation: ClassVar[str] = "forecast"

    use_tau: bool

    def gaps(self, tau: Any) -> Any:
        """The times since the previous frames in usual gaps, for NumPy and JAX arrays alike."""
        return tau / self.timeline.step if self.use_tau else 0 * tau + 1

    @override
    def observe(self, params: Params, frames: Frames) -> Appearance:
        return appearance.describe(params["appearance"], frames)

    @override
    def initial_context(self, params: Params) -> TrustedFrames:
        components, trusted = len(params["appearance"]["scales"]), max(_HORIZONS)
        shapes = (trusted, 3, components), (trusted,), (len(FILTER_NAMES), *self.scaler.shape), ()
        return TrustedFrames._make(np.zeros(shape, np.float32) for shape in shapes)

    @override
    def judge(
        self, params: Params, context: TrustedFrames, observed: Appearance, times: FrameTimes
    ) -> tuple[TrustedFrames, Diagnostics]:
        def one(trusted: TrustedFrames, inputs: tuple[Appearance, FrameTimes]) -> tuple[TrustedFrames, Diagnostics]:
            frame, time = inputs
            trusted = self._aged(params, trusted, frame, time)
            diagnostics = _diagnose_frame(params, trusted, frame, time)
            if_trusted = functools.partial(jnp.where, diagnostics.score <= params["gate"])
            return jax.tree.map(if_trusted, _with_frame(trusted, frame), trusted), diagnostics

        return lax.scan(one, context, (observed, times))

    def _aged(self, params: Params, trusted: TrustedFrames, frame: Appearance, time: FrameTimes) -> TrustedFrames:
        """The context at the frame's time. A new cycle forgets it."""
        older = jnp.minimum(trusted.ages + self.gaps(time.tau), dynamics.NO_ANCHOR)
        lateness = lax.cond(time.opens_cycle, lambda: _lateness(params, frame, time), lambda: trusted.lateness)
        return trusted._replace(ages=jnp.where(time.opens_cycle, dynamics.NO_ANCHOR, older), lateness=lateness)

    @override
    def cause(self, statistics: Float[np.ndarray, " views"]) -> str:
        return _CAUSES[int(np.argmax(statistics))]


def _lateness(params: Params, frame: Appearance, time: FrameTimes) -> Float[Array, ""]:
    """A recording may begin in mid-cycle: believe the time of day if it explains the first frame far better."""

    def misfit(delta: Array) -> Array:
        query = CodeQuery(jnp.zeros((3, len(frame.code))), jnp.float32(dynamics.NO_ANCHOR), delta * params["pace"])
        return jnp.abs(dynamics.forecast(params["dynamics"], query, frame.code[0]).standardise(frame.code)[0])

    on_time, late = jax.vmap(misfit)(jnp.array([time.delta, time.delta + time.lateness]))
    return jnp.where(on_time > late + _EVIDENCE_OF_LATENESS, time.lateness, 0.0)


def _with_frame(trusted: TrustedFrames, frame: Appearance) -> TrustedFrames:
    """The context once the frame is trusted too."""
    anchor = next_anchor(trusted.anchors[0], frame.code, trusted.ages[0])
    anchors, ages = jnp.concatenate([anchor[None], trusted.anchors[:-1]]), jnp.append(0.0, trusted.ages[:-1])
    return TrustedFrames(anchors, ages, frame.responses, trusted.lateness)


def _diagnose_frame(params: Params, trusted: TrustedFrames, frame: Appearance, time: FrameTimes) -> Diagnostics:
    queries = _queries(params, trusted, time)
    forecasts = jax.vmap(lambda query: dynamics.forecast(params["dynamics"], query, frame.code[0]))(queries)
    maps, peaks, texture = _local_maps(params["persistence"], frame.responses, trusted.responses, trusted.ages[0])
    views = jnp.concatenate([peaks, texture[None], *_code_views(forecasts, frame.code)])
    views = (views - params["centres"]) / params["widths"]
    expected, spread = _expected_frame(params, jax.tree.map(lambda field: field[0], queries))
    return Diagnostics(views.max(), views, expected, spread, _anomaly_map(params, frame, forecasts, maps, views))


def _queries(params: Params, trusted: TrustedFrames, time: FrameTimes) -> CodeQuery:
    """One for each of `_SOURCES`. Until a cycle has enough trusted frames, a long horizon uses the oldest of them."""
    oldest = jnp.maximum((trusted.ages <= OLDEST).sum() - 1, 0)
    slots = jnp.minimum(jnp.array(_HORIZONS) - 1, oldest)
    ages = jnp.append(trusted.ages[slots], dynamics.NO_ANCHOR)
    delta = jnp.minimum((time.delta + trusted.lateness) * params["pace"], 1.0)
    return CodeQuery(trusted.anchors[jnp.append(slots, 0)], ages, jnp.broadcast_to(delta, ages.shape))


def _code_views(
    forecasts: CodeForecast, code: Float[Array, " components"]
) -> tuple[Float[Array, " sources"], Float[Array, " sources"]]:
    """Under each forecast: |z| of the level, and the root mean square of the other components' z."""
    surprises = jax.vmap(CodeForecast.standardise, (0, None))(forecasts, code)
    pattern = jnp.sqrt(jnp.square(surprises[:, 1:]).sum(1) / max(1, len(code) - 1))
    return jnp.abs(surprises[:, 0]), pattern


def _local_maps(
    persistence: Float[Array, "lags filters"],
    responses: Float[Array, "filters rows columns"],
    earlier: Float[Array, "filters rows columns"],
    age: Float[Array, ""],
) -> tuple[LocalMaps, Float[Array, " local_views"], Float[Array, ""]]:
    """The sizes of the responses r and of their changes; their peaks; and the texture, log mean |r| of the finest.

    A change is (r - k earlier) / sqrt(1 - k^2), where k is the normal correlation at this age. Each map is divided by
    its own mean size where the whole frame is busier than normal.
    """
    lags = np.log([*LAGS, OLDEST], dtype=np.float32)
    kept = jax.vmap(lambda known: jnp.interp(jnp.log(age + 1e-6), lags, jnp.append(known, 0.0)), 1)(persistence)
    changes = (responses - kept[:, None, None] * earlier) * lax.rsqrt(1 - kept**2)[:, None, None]
    halves = [jnp.abs(responses), jnp.abs(changes)]  # joining them is slow, and a score does without
    means, peaks = jnp.concatenate([half.mean((1, 2)) for half in halves]), jnp.concatenate([*map(_peaks, halves)])
    busyness = means * np.float32(np.sqrt(np.pi / 2))  # 1 for standard normal responses
    divisors = jnp.clip(busyness, 1, _MOST_BUSYNESS)
    return jnp.concatenate(halves) / divisors[:, None, None], peaks / divisors, jnp.log(busyness[0] + 1e-3)


@jax.custom_jvp
def _peaks(maps: Float[Array, "maps rows columns"]) -> Float[Array, " maps"]:
    """Each map's maximum. JAX's own derivative looks for that value again, and is NaN if XLA has rounded it anew."""
    return maps.max((1, 2))


@_peaks.defjvp
def _peaks_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    maps, changes = (part[0].reshape(len(part[0]), -1) for part in (primals, tangents))
    return _peaks(*primals), jnp.take_along_axis(changes, maps.argmax(1, keepdims=True), axis=1)[:, 0]


def _expected_frame(params: Params, query: CodeQuery) -> tuple[Image, Image]:
    """The forecast frame, made without a look at the actual one, and each pixel's standard deviation."""
    normal = params["appearance"]
    level = dynamics.forecast(params["dynamics"], query, jnp.zeros(())).centre[0]
    code = dynamics.forecast(params["dynamics"], query, level)
    scales = normal["scales"] * (code.below + code.above) / 2
    of_code = DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM - 2) * jnp.tensordot(scales**2, normal["basis"] ** 2, 1)
    variance = of_code + appearance.remainder_variance(normal, level)
    return normal["mean"] + appearance.draw(normal, code.centre), jnp.sqrt(variance)


def _anomaly_map(
    params: Params, frame: Appearance, forecasts: CodeForecast, maps: LocalMaps, views: Float[Array, " views"]
) -> Image:
    """The local views at every pixel, and the worst forecast's error scaled to peak at its view."""
    centres, widths = (params[name][:_LOCAL, None, None] for name in ("centres", "widths"))
    local = ((maps - centres) / widths).max(0)
    level, pattern = views[_LOCAL + 1 :].reshape(2, -1)
    worst = jnp.maximum(level, pattern)
    is_blamed = (jnp.arange(len(frame.code)) == 0) == (level.max() > pattern.max())
    error = jnp.abs(appearance.draw(params["appearance"], is_blamed * (frame.code - forecasts.centre[worst.argmax()])))
    # A local fault also bends the code; its own place says more than that.
    broad = jnp.where(worst.max() > local.max(), worst.max(), 0) * error / (error.max() + 1e-12)
    return jnp.maximum(jnp.maximum(local, broad), 0)


def fit(scorer: ProbabilisticScorer, training: TrainingFrames, config: ConfigDict, trainer: Trainer) -> Params:
    """Fit the appearance, then the dynamics, then put the views on one scale."""
    normal = jax.device_put(appearance.fit(training, config.latent_size))
    use_delta = config.use_delta and training.cycles[-1] + 1 >= _CYCLES_FOR_DELTA
    pace = np.float32(use_delta / max(scorer.timeline.cycle_length, scorer.timeline.step))
    codes, gaps = appearance.training_codes(normal, training), scorer.gaps(training.times.tau)
    history = dynamics.CodeHistory(codes, gaps, np.asarray(training.times.delta) * pace)
    params = {
        "appearance": normal,
        "dynamics": dynamics.fit(training, history, Schedule.from_config(config), trainer),
        "pace": pace,
        "persistence": appearance.persistence(normal, training),
    }
    centres, held_out_tops = _normal_views(scorer, params, training, Part.STOP)
    _, fitted_tops = _normal_views(scorer, params, training, Part.FIT)
    widths = np.maximum(np.maximum(held_out_tops, fitted_tops) - centres, _LEAST_WIDTHS)
    return params | {"centres": centres, "widths": widths, "gate": np.float32(_GATE)}


def _normal_views(
    scorer: ProbabilisticScorer, params: Params, training: TrainingFrames, part: Part
) -> tuple[Float[np.ndarray, " views"], Float[np.ndarray, " views"]]:
    """Each unscaled view's median, and the mean of its highest 2%, with every frame trusted."""
    ones = np.ones(len(_CAUSES), np.float32)
    unscaled = jax.device_put(params | {"centres": 0 * ones, "widths": ones, "gate": np.float32(np.inf)})
    batches = diagnose_training_frames(scorer, unscaled, training, training.sample(4096, part, run=512), "statistics")
    views = np.sort(np.concatenate(list(batches)), axis=0)
    return np.median(views, axis=0), views[-max(1, len(views) // 50) :].mean(axis=0)
