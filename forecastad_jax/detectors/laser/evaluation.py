"""The paper's evaluation: faults put into normal tracks, leave-one-out scores, and how far the two lie apart."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

import kde
from forecastad_jax.detectors.laser.inputs import Track
from forecastad_jax.detectors.laser.learning import Learner
from forecastad_jax.detectors.laser.movements import Geometry
from forecastad_jax.detectors.laser.presence import learn_presence
from forecastad_jax.detectors.laser.scores import KLScore, score_named
from forecastad_jax.detectors.scorer import WORST_SCORE
from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.metrics import auroc

Fault: TypeAlias = Callable[[np.ndarray, np.random.Generator], np.ndarray]
"""From positions (frames, 2) and a random generator to faulty positions of the same shape."""

_MESH_SIDE = 48


class Separation(NamedTuple):
    """One row of the paper's tables. A ratio above 1 means that some threshold classifies every workpiece correctly.

    The ratio is NaN where the highest normal score is not positive, as a log-likelihood in small units can be.
    """

    score: str
    fault: str
    avg_normal: float
    avg_faulty: float
    max_normal: float
    min_faulty: float
    gap: float
    ratio: float
    auroc: float


def separation(score: str, fault: str, normal: Sequence[float], faulty: Sequence[float]) -> Separation:
    """The row for these scores."""
    highest, lowest = max(normal), min(faulty)
    area = auroc(np.repeat([0, 1], [len(normal), len(faulty)]), np.concatenate([normal, faulty]))
    means = float(np.mean(normal)), float(np.mean(faulty))
    return Separation(
        score, fault, *means, highest, lowest, lowest - highest, lowest / highest if highest > 0 else np.nan, area
    )


def leave_one_out(
    tracks: Sequence[Track], faults: Mapping[str, Fault], config: ConfigDict, seed: int
) -> list[Separation]:
    """Score each track and its faulty copies by a grid and a reference made from the other tracks."""
    presence, learner = learn_presence(tracks, config), Learner(tracks, config, seed)
    design, rng = learner.design, np.random.default_rng(seed)
    versions = [[track, *(_spoil(track, name, fault, rng) for name, fault in faults.items())] for track in tracks]
    surprises = [[design.surprise(params, each) for each in versions[i]] for i, params in learner.held_out(len(tracks))]

    results = {}
    for name in ["local"] if config.score == "local" else ["nll", "kl"]:
        score = score_named(name, config.kl_reference_first)
        reference = score.learn([normal for normal, *_ in surprises], design.choice.windows)
        scores = [[score.whole(reference(i), each) for each in row] for i, row in enumerate(surprises)]
        results[name] = np.where([[bool(presence.lost(each)) for each in row] for row in versions], WORST_SCORE, scores)
    if config.score != "local":
        results["global"] = _global_scores(versions, design.geometry, KLScore(config.kl_reference_first))
    return [
        separation(name, fault, scores[:, 0].tolist(), scores[:, column].tolist())
        for name, scores in results.items()
        for column, fault in enumerate(faults, 1)
    ]


def _spoil(track: Track, name: str, fault: Fault, rng: np.random.Generator) -> Track:
    positions = np.asarray(fault(track.positions.copy(), rng), np.float64)
    if positions.shape != track.positions.shape:
        raise InputError(f"The fault {name!r} gave shape {positions.shape}; it must keep {track.positions.shape}.")
    return track._replace(positions=np.where(np.isfinite(positions).all(axis=1, keepdims=True), positions, np.nan))


def _global_scores(
    versions: Sequence[Sequence[Track]], geometry: Geometry, score: KLScore
) -> Float[np.ndarray, "tracks versions"]:
    """The paper's baseline, blind to time: KL divergence of one KDE of all positions from the others' mean KDE."""
    side = np.linspace(-0.3, 1.3, _MESH_SIDE, dtype=np.float32)
    mesh = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    longest = max(len(row[0].positions) for row in versions)

    def density(track: Track) -> np.ndarray:
        points = np.full((longest, 2), np.nan, np.float32)
        points[: len(track.positions)] = (track.positions - np.array([geometry.lower])) / np.array([geometry.size])
        model = kde.fit(points, np.zeros(longest, np.int32), 1)
        return np.exp(jax.device_get(kde.log_density(model, mesh, np.zeros(len(mesh), np.int32))).astype(float))

    densities = np.array([[density(track) for track in row] for row in versions])
    references = [np.delete(densities[:, 0], i, axis=0).mean(axis=0) for i in range(len(versions))]
    return np.array([[score.divergence(each, references[i]) for each in row] for i, row in enumerate(densities)])
