"""A whole workpiece's score as one pure JAX function of any length, for export. Frames are taken as evenly spaced."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import kde
from forecastad_jax.detectors.base import WORST_SCORE
from forecastad_jax.detectors.laser.densities import Surprise
from forecastad_jax.detectors.laser.learning import Design
from forecastad_jax.detectors.laser.movements import FARTHEST, NOWHERE
from forecastad_jax.detectors.laser.presence import RECOVERY, Presence
from forecastad_jax.detectors.laser.scores import Score
from forecastad_jax.detectors.laser.tracker import Tracker


def score(
    tracker: Tracker | None,
    presence: Presence,
    design: Design,
    params: Mapping[str, Any],
    scorer: Score,
    values: Float[Array, "frames *item"],
) -> Float[Array, " 1"]:
    """What `decision_function` gives for a video or a track; input that it would refuse gets the worst score."""
    geometry, grid, count = design.geometry, design.choice.grid, values.shape[0]
    if tracker is None:
        positions, is_refused = values, jnp.isinf(values).any()
    else:  # a first frame subtracted from itself has no spot
        positions = tracker.find(jnp.concatenate([values[:1], values]) if tracker.subtract else values)
        is_refused = ~jnp.isfinite(values).all()
    x, y = ((positions - jnp.array([geometry.lower])) / jnp.array([geometry.size])).clip(-FARTHEST, FARTHEST).T
    line = jnp.concatenate([jnp.full(geometry.memory, NOWHERE), jax.lax.complex(x, y)])
    movements = geometry.from_lags(
        lambda lag: jax.lax.dynamic_slice_in_dim(line, geometry.memory - lag, count), jnp.arange(count)
    )

    cells = grid.cell(movements.frames, movements.origins)
    owners = jnp.where(cells < 0, -1, jnp.asarray(params["table"])[cells])
    models = [kde.CellKDE(**model) for _, model in sorted(params["kdes"].items())]
    densities = [kde.log_density(model, movements.targets[view], owners) for view, model in enumerate(models)]
    verdict = scorer.on_device(Surprise(design.log_area - jnp.stack(densities), grid.window(movements.frames)))
    return jnp.where(is_refused | _is_lost(presence, cells >= 0), WORST_SCORE, verdict)[None]


def _is_lost(presence: Presence, moved: Bool[Array, " frames"]) -> Bool[Array, ""]:
    def advance(gap: Array, change: Array) -> tuple[Array, Array]:
        gap = jnp.maximum(gap + change, 0)
        return gap, gap

    start = moved.argmax()
    since = jnp.arange(moved.size) - start
    _, gaps = jax.lax.scan(advance, jnp.zeros(()), jnp.where(moved, -RECOVERY, 1.0) * (since >= 0))
    is_late = ~moved.any() | (start - 1 > presence.max_wait)
    return is_late | ((gaps > presence.max_gap) & (since - gaps < presence.due)).any()
