"""How far a cycle lies from the training cycles most like it, and from the middle of them all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from forecastad_jax.detectors.arrays import SameArray
from forecastad_jax.detectors.cycles.preprocessing import Features
from forecastad_jax.detectors.cycles.scorer import Params, Rows, Scores
from forecastad_jax.detectors.neighbors import nearest
from forecastad_jax.training.batching import map_batches

_NEIGHBORS, _MOST_CYCLES, _FOLDS = 32, 1024, 4
_PATTERNS = 32  # principal components that are damped
_MOST_VARIANCE = 15.0  # a pattern in which normal cycles vary weighs as much as this many features, at most
_SOLVER_STEPS = 8  # the ridge keeps the condition number below `_NEIGHBORS` + 1
_FLOOR = 0.05  # of the mean gap, so that a mode of identical cycles does not divide by 0
_BATCH = 128
_FAR = 1e12
_TINY = 1e-12


class Distances(NamedTuple):
    """Of each cycle.

    Attributes:
        local: Its gap to its neighbours, over the gap that is usual among them: about 1 if it is normal.
        overall: Its distance from the mean cycle.
    """

    local: Float[Array | np.ndarray, " cycles"]
    overall: Float[Array | np.ndarray, " cycles"]


class _Placement(NamedTuple):
    damped: Rows
    neighbors: Int[Array, "cycles neighbors"]
    gaps: Scores


def measure(fitted: Params, x: Rows) -> tuple[Distances, Rows]:
    """The distances, and each feature's surprise (d^2 / usual - 1) / 2 for its difference d from the neighbours."""
    placed = _place(fitted, x)
    squares = jnp.square(placed.damped - fitted["cycles"][placed.neighbors].mean(1))
    usual_square = jnp.square(fitted["gaps"]).mean() / x.shape[1] + _TINY
    return _distances(placed, fitted["gaps"]), (squares / usual_square - 1) / 2


def fit_neighborhood(features: Features) -> tuple[Params, Distances]:
    """Some of the training cycles with their gaps, and the distances of each under a fit that did not see it.

    Folds are runs of consecutive rows, so that a window is not judged by those that overlap it.
    """
    size = min(len(features), _MOST_CYCLES)
    cycles = features[np.sort(np.random.default_rng(0).choice(len(features), size, replace=False))]
    folds, unseen = np.arange(size) * _FOLDS // size, []
    for fold in range(_FOLDS):
        _, placed = _fit_without(cycles, folds == fold)
        unseen.append(np.stack(_distances(placed, placed.gaps))[:, folds == fold])
    fitted, placed = _fit_without(cycles, np.zeros(size, bool))
    gaps = np.pad(placed.gaps, (0, _room(size) - size), "mean")
    return fitted | {"gaps": gaps}, Distances(*np.hstack(unseen))


def _fit_without(cycles: Features, is_left_out: Bool[np.ndarray, " cycles"]) -> tuple[Params, _Placement]:
    """The damping that the other cycles give, and where every cycle lies among those others."""
    fitted = _fit_damping(cycles[~is_left_out], count=min(_PATTERNS, len(cycles) // 2, cycles.shape[1]))
    spare = _room(len(cycles)) - len(cycles)
    fitted["cycles"] = np.pad(_damp(fitted, cycles), ((0, spare), (0, 0)), constant_values=_FAR)
    on_device, numbers = jax.device_put(fitted), np.arange(len(cycles) + spare)
    is_excluded = np.pad(is_left_out, (0, spare))
    return fitted, map_batches(
        lambda batch: _jitted_place(on_device, *batch),
        lambda rows: (cycles[rows], is_excluded[None] | (rows[:, None] == numbers[None])),
        len(cycles),
        _BATCH,
    )


def _room(size: int) -> int:
    """The rows to store, the spare ones far away: a power of two, so that a refit on a few less compiles nothing."""
    return size if size < 4 * _NEIGHBORS else 1 << (size - 1).bit_length()


def _fit_damping(cycles: Features, count: int) -> Params:
    """The mean, and the leading components, each with the share 1 - sqrt(v / (v + variance)) to take out of it."""
    from sklearn.utils.extmath import randomized_svd

    mean = cycles.mean(0)
    _, strengths, patterns = randomized_svd(cycles - mean, count, n_iter=2, random_state=0)
    damping = 1 - np.sqrt(_MOST_VARIANCE / (_MOST_VARIANCE + strengths**2 / len(cycles)))
    return {"mean": mean, "patterns": patterns, "damping": damping}


def _damp(fitted: Params, x: Float[SameArray, "cycles dimension"]) -> Float[SameArray, "cycles dimension"]:
    """Centre, and shrink the patterns in which normal cycles vary most, or those would be all that a distance sees."""
    centred = x - fitted["mean"][None]
    return centred - (centred @ fitted["patterns"].T * fitted["damping"][None]) @ fitted["patterns"]


def _place(fitted: Params, x: Rows, excluded: Bool[Array, "cycles stored"] | None = None) -> _Placement:
    with jax.default_matmul_precision("highest"):
        damped, stored = _damp(fitted, x), fitted["cycles"]
        neighbors = nearest(damped, stored, int(np.clip(len(stored) // 4, 1, _NEIGHBORS)), excluded=excluded)
        return _Placement(damped, neighbors, jax.vmap(gap)(damped, stored[neighbors]))


_jitted_place = jax.jit(_place)


def gap(x: Float[Array, " dimension"], neighbors: Float[Array, "neighbors dimension"]) -> Float[Array, ""]:
    """The distance from the plane that the neighbours span (Vincent and Bengio 2001, local hyperplanes).

    gap^2 = min_w |x - m - w N|^2 + ridge |w|^2, where m is their mean, N their differences from it, and the ridge the
    mean of |N_i|^2. So a cycle may differ cheaply in the ways in which its neighbours do, such as in timing.
    """
    mean = neighbors.mean(0)
    offset, spans = x - mean, neighbors - mean[None]
    products = spans @ spans.T
    ridge = jnp.trace(products) / len(spans) + _TINY
    system = jax.lax.stop_gradient((products / ridge + jnp.eye(len(spans)), spans @ offset / ridge))
    weights, _ = jax.scipy.sparse.linalg.cg(*system, maxiter=_SOLVER_STEPS)  # at a minimum, they add no gradient
    return jnp.sqrt(jnp.square(offset - weights @ spans).sum() + ridge * jnp.square(weights).sum() + _TINY)


def _distances(placed: _Placement, stored_gaps: Float[Array, " stored"]) -> Distances:
    xp, floor = stored_gaps.__array_namespace__(), _FLOOR * stored_gaps.mean()
    usual = xp.median(stored_gaps[placed.neighbors], axis=1)
    return Distances((placed.gaps + floor) / (usual + floor), xp.sqrt(xp.square(placed.damped).sum(1) + _TINY))
