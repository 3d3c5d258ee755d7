"""Placing a workpiece's worst stretch in time and space."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter

from forecastad_jax.detectors.laser.densities import Surprise
from forecastad_jax.detectors.laser.inputs import Track
from forecastad_jax.detectors.laser.movements import VIEWS
from forecastad_jax.detectors.laser.presence import Failure
from forecastad_jax.detectors.laser.scores import Reference, excess_surprise, track_averages, with_tail
from forecastad_jax.detectors.laser.spot import MEASURES, blamed
from forecastad_jax.evaluation.evidence import Evidence, Plot

_MOST_POINTS, _TIME_STEPS, _MAP_SIDE = 1500, 400, 32
_WORDS = {"destination": "lands in unusual places", "step": "takes unusual steps", "echo": "moves unsteadily"}


def explain(
    track: Track,
    surprise: Surprise,
    local: Reference,
    period: int,
    failure: Failure | None,
    normal: Float[np.ndarray, "sample 2"],
    departures: Float[np.ndarray, "measures frames"] | None,
    peaks: Float[np.ndarray, "2 measures"] | None,
) -> Evidence:
    """The evidence by the local score's reference, with frames counted as the recording holds them.

    `departures` are those of the spot's heat and size, and `peaks` those of their score, if it is the workpiece's.
    """
    excess, seen = excess_surprise(local, surprise), ~np.isnan(track.positions[:, 0])
    series = {"normal": _some(normal), "this workpiece": _some(track.positions[seen])}
    facts: dict[str, float | int | str]
    if failure:
        first, last = failure.first, failure.last
        summary = f"{failure}.".capitalize() if seen.any() or failure.is_frozen else "The spot never appears."
        facts = {"cause": "early end" if failure.ends_early else "frozen camera" if failure.is_frozen else "no spot"}
    elif departures is not None and peaks is not None:
        first, last, summary, facts = _of_spot(departures, track.moved, peaks)
    else:
        shares = track_averages(local, surprise) / local["limits"][:, :, None]
        row = int(shares.max(axis=(1, 2)).argmax())
        view, worst = min(row, len(excess) - 1), with_tail(np.nan_to_num(excess))[row]
        first, last = _worst_stretch(worst)
        if VIEWS[view] == "echo" and first + period <= last < len(worst) - period:
            last -= period  # a misplaced position is also what the echo compares with, a period later
        # A misplaced position spoils the movement to it and the one from it.
        blame = np.maximum(worst + np.append(worst[1:], 0), 0)[first : last + 1][seen[first : last + 1]]
        positions = track.positions[first : last + 1][seen[first : last + 1]]
        if not len(positions):
            positions, blame = track.positions[seen], np.ones(seen.sum())
        x, y = _worst_place(positions, blame)
        series["least likely"] = _some(positions[blame >= 0.5 * np.quantile(blame, 0.98)], _MOST_POINTS // 5)
        summary = (
            f"The least likely stretch is frames {first:,} to {last:,}, where the spot {_WORDS[VIEWS[view]]}, "
            f"most of all near x = {x:.4g}, y = {y:.4g}."
        )
        facts = {"cause": VIEWS[view], "x": x, "y": y}
    over_time = {name: _block_means(values) for name, values in zip(VIEWS, excess, strict=False)}
    panels = [
        Plot("Track", series, "x", "y", "points"),
        Plot("Likelihood over time", over_time, "frame", "excess surprise (nats)", highlight=(first, last)),
    ]
    if departures is not None:
        percent = _percent_curves(np.where(track.moved[None], departures, np.nan))
        panels.append(Plot("The spot over time", percent, "frame", "above normal (%)", highlight=(first, last)))
    return Evidence(summary, tuple(panels), {**facts, "first_frame": first, "last_frame": last})


def _of_spot(
    departures: Float[np.ndarray, "measures frames"], moved: Bool[np.ndarray, " frames"], peaks: np.ndarray
) -> tuple[int, int, str, dict[str, float | int | str]]:
    """The stretch, a summary and facts. Less power leaves the size alone, so the size is the cause if both are off."""
    signs = blamed(peaks)
    cause = max(signs)
    first, last = _worst_stretch(signs[cause] * departures[cause])
    changes = np.expm1(departures[:, first : last + 1].sum(axis=1) / max(moved[first : last + 1].sum(), 1))
    parts = [f"{MEASURES[i]} is {abs(changes[i]):.0%} {'above' if changes[i] > 0 else 'below'} normal" for i in signs]
    summary = f"In frames {first:,} to {last:,}, the spot's {', and its '.join(parts)}."
    facts = {f"{name}_change": change for name, change in zip(MEASURES, changes.tolist(), strict=True)}
    return first, last, summary, {"cause": MEASURES[cause], **facts}


def _percent_curves(departures: Float[np.ndarray, "measures frames"]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    curves = zip(MEASURES, map(_block_means, departures), strict=True)
    return {name: (frames, 100 * np.expm1(means)) for name, (frames, means) in curves}


def _worst_stretch(excess: Float[np.ndarray, " frames"]) -> tuple[int, int]:
    """The stretch whose sum stands out most for its length, among the best ones above each of several levels."""
    best, stretch = -np.inf, (0, len(excess) - 1)
    for level in 2.0 ** np.arange(-6, 3):
        total = np.concatenate([[0], np.cumsum(excess - level)])
        end = int((total - np.minimum.accumulate(total)).argmax())
        start = int(total[: end + 1].argmin())
        if end > start and (strength := excess[start:end].sum() / np.sqrt(end - start + 16)) > best:
            best, stretch = strength, (start, end - 1)
    return stretch


def _worst_place(positions: Float[np.ndarray, "points 2"], blame: Float[np.ndarray, " points"]) -> tuple[float, float]:
    """The position around which most blame gathers."""
    span = np.ptp(positions, axis=0, keepdims=True)
    pixels = (
        (positions - positions.min(axis=0, keepdims=True)) / np.where(span > 0, span, 1) * (_MAP_SIDE - 1)
    ).round()
    where, gathered = tuple(pixels.astype(int).T), np.zeros((_MAP_SIDE, _MAP_SIDE))
    np.add.at(gathered, where, blame**2)
    x, y = positions[(gaussian_filter(gathered, 1.0, mode="constant")[where] * blame).argmax()]
    return float(x), float(y)


def _some(positions: Float[np.ndarray, "points 2"], most: int = _MOST_POINTS) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.random.default_rng(0).permutation(positions)[:most].T
    return x, y


def _block_means(values: Float[np.ndarray, " frames"]) -> tuple[np.ndarray, np.ndarray]:
    """A few hundred points to draw; NaN where a block has no movement."""
    starts = np.arange(0, len(values), -(-len(values) // _TIME_STEPS))
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=int)
    return starts, np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts > 0, counts, np.nan)
