"""The `waveform` aspect: how far the pieces of a window are from the nearest pieces of the training data.

It is the matrix profile's idea (Yeh et al. 2016, "Matrix Profile I") with a bounded memory. A piece has lost its level
and its size, which other aspects judge, so a wrong beat shows in a quiet spell as it does in a loud one.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from forecastad_jax.detectors.arrays import AnyArray
from forecastad_jax.detectors.scalogram.usual import excess, fit_usual, root

_PIECES, _MOST_POINTS = 5, 32  # in a window; in a piece, which is half a window long
_CARRIED_OVER = 0.8  # what is taken from each point of the one before, so that a wandering baseline counts little
_QUIET, _LEAST_SIZE = 0.15, 1e-3  # of the usual size, and in all: below them a piece is no longer magnified
_REMEMBERED_IN_ALL, _FEWEST_REMEMBERED, _MOST_REMEMBERED = 8192, 128, 1024  # pieces; the last two for each channel
_TRIED_WINDOWS = 1024
_REPEATS = 0.5  # the usual distance below which a channel has a waveform; unrelated pieces lie at about 1.4
_LEAST_SPREAD = 0.02
_RARE, _RARE_SCORE = 0.99, 3  # this quantile scores no higher, so that changes of mode do not lift the threshold


def waveform_scores(params: PyTree, windows: Float[Array, "batch channels window"]) -> Float[Array, "batch channels"]:
    """The excess of the root mean square, over a window's pieces, of the distance to the nearest remembered one.

    Only the channels that the rows of `params["chosen"]` mark are compared; the others get 0.
    """
    chosen = jnp.einsum("kc,bcw->kbw", params["chosen"], windows, precision="highest")
    pieces = _to_unit_size(pieces_of(chosen), params["quiet"])
    # |r|^2 - 2 x.r as the product of (-2 x, 1) and (r, |r|^2), which spares a pass over all pairs.
    queries = jnp.concatenate([-2 * pieces, jnp.ones_like(pieces[..., :1])], axis=-1)
    bank = jnp.concatenate([params["remembered"], params["squares"][:, None]], axis=1)
    distances = _distances(pieces, jnp.einsum("kbpn,knr->kbpr", queries, bank, precision="highest"))
    return jnp.matmul(excess(params["usual"], distances.T), params["chosen"], precision="highest")


def pieces_of(windows: Float[AnyArray, "*batch window"]) -> Float[AnyArray, "*batch pieces points"]:
    """Overlapping halves, each averaged down to points y, as y[t] - 0.8 y[t - 1] less its mean."""
    xp, (pool, points, offsets) = windows.__array_namespace__(), _layout(windows.shape[-1])
    halves = xp.stack([windows[..., offset : offset + pool * points] for offset in offsets], axis=-2)
    pooled = halves.reshape(*halves.shape[:-1], points, pool).mean(-1)
    changes = pooled[..., 1:] - _CARRIED_OVER * pooled[..., :-1]
    return changes - changes.mean(-1, keepdims=True)


def _layout(window: int) -> tuple[int, int, list[int]]:
    """The rows in a point, the points in a piece, and the row at which each piece begins."""
    pool = -(-window // (2 * _MOST_POINTS))
    points = window // (2 * pool)
    return pool, points, np.linspace(0, window - pool * points, _PIECES, dtype=int).tolist()


def _to_unit_size(pieces: Float[AnyArray, "*batch points"], quiet: Any) -> Float[AnyArray, "*batch points"]:
    """x / sqrt(|x|^2 + quiet^2)."""
    return pieces / ((pieces**2).sum(-1, keepdims=True) + quiet**2) ** 0.5


def _distances(
    pieces: Float[AnyArray, "*batch pieces points"], gaps: Float[AnyArray, "*batch pieces remembered"]
) -> Float[AnyArray, "*batch"]:
    """From the `gaps` |r|^2 - 2 x.r, to which |x|^2 adds what makes them |x - r|^2."""
    squares = (pieces**2).sum(-1) + gaps.min(-1)
    return root(pieces.__array_namespace__().maximum(squares.mean(-1), 0))


def fit_waveforms(
    windows: Float[np.ndarray, "windows channels window"],
    starts: Int[np.ndarray, " windows"],
    candidates: Bool[np.ndarray, " channels"],
    random: np.random.Generator,
) -> dict[str, Any] | None:
    """The params for those `candidates` whose pieces repeat, or None if there are none: noise has no waveform."""
    size = windows.shape[2]
    places = (starts[:, None] + np.array(_layout(size)[2])[None]).ravel()
    count = np.clip(_REMEMBERED_IN_ALL // max(candidates.sum(), 1), _FEWEST_REMEMBERED, _MOST_REMEMBERED)
    kept = np.resize(random.permutation(np.unique(places, return_index=True)[1]), count)
    tried = random.permutation(len(windows))[:_TRIED_WINDOWS]
    is_same_time = np.abs(places.reshape(-1, _PIECES, 1)[tried] - places[kept]) < size // 2

    found = []
    for channel in np.flatnonzero(candidates):
        pieces = pieces_of(windows[:, channel])
        quiet = np.hypot(_QUIET * np.sqrt(np.square(pieces).sum(2).mean()), _LEAST_SIZE * pieces.shape[2] ** 0.5)
        pieces = _to_unit_size(pieces, np.float32(quiet))
        remembered = pieces.reshape(len(places), -1)[kept].T
        gaps = np.square(remembered).sum(0) - 2 * np.tensordot(pieces[tried], remembered, 1)
        distances = _distances(pieces[tried], np.where(is_same_time, np.inf, gaps))  # as new data will find them
        if np.isfinite(distances).all() and np.median(distances) < _REPEATS:
            found.append((channel, quiet, remembered, distances))
    if not found:
        return None
    channels, quiets, memories, all_distances = map(np.array, zip(*found, strict=True))
    usual = fit_usual(all_distances.T, _LEAST_SPREAD)
    rare = np.quantile(all_distances, _RARE, axis=1) - usual["mean"]
    return {
        "chosen": np.eye(len(candidates))[channels],
        "quiet": quiets.reshape(-1, 1, 1, 1),
        "remembered": memories,
        "squares": np.square(memories).sum(1),
        "usual": usual | {"deviation": np.maximum(usual["deviation"], rare / _RARE_SCORE)},
    }
