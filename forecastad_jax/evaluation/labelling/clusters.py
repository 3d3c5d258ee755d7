"""Clusters of alike frames, so that a reviewer can judge thousands of labels by a few pictures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Real
from sklearn.cluster import KMeans

from forecastad_jax.evaluation.labelling.days import Day
from forecastad_jax.evaluation.labelling.rules import rules_in

_THUMBNAIL = 32


class Cluster(NamedTuple):
    """Frames of one label: their rows, their mean, the one least like it, and their commonest phase and rule."""

    label: int
    rows: Int[np.ndarray, " frames"]
    centre: Float[np.ndarray, "height width"]
    farthest: Float[np.ndarray, "height width"]
    phase: str
    rule: str


def cluster_frames(days: Sequence[Day], table: pd.DataFrame, count: int) -> list[Cluster]:
    """Up to `count` k-means clusters of the normal frames, then of the anomalous ones, each from cold to hot."""
    rows = np.concatenate([day.rows for day in days])
    small = np.concatenate([_thumbnails(day.frames()) for day in days])
    clusters = []
    for label in (0, 1):
        chosen = np.flatnonzero(table["label"].to_numpy()[rows] == label)
        if not chosen.size:
            continue
        different = len(np.unique(small[chosen].sum(axis=1)))
        means = KMeans(min(count, different), n_init=1, random_state=0).fit(small[chosen])
        for number in np.argsort(means.cluster_centers_.mean(axis=1)):
            members = chosen[means.labels_ == number]
            farthest = members[np.square(small[members] - means.cluster_centers_[number]).sum(axis=1).argmax()]
            pictures = _mean_frame(days, rows[members]), _mean_frame(days, rows[[farthest]])
            described = table.iloc[rows[members]]
            commonest = described["phase"].mode()[0], rules_in(described["reason"]).mode()[0]
            clusters.append(Cluster(label, rows[members], *pictures, *commonest))
    return clusters


def _mean_frame(days: Sequence[Day], rows: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "height width"]:
    places = ((day, np.flatnonzero(np.isin(day.rows, rows))) for day in days)
    total = sum(day.recording.values[at].sum(axis=0, dtype=np.float64) for day, at in places if at.size)
    return np.asarray(total) / len(rows)


def _thumbnails(frames: Real[np.ndarray, "frames height width"]) -> Float[np.ndarray, "frames pixels"]:
    for axis in (1, 2):
        starts = np.unique(np.linspace(0, frames.shape[axis], _THUMBNAIL, endpoint=False).astype(int))
        sizes = np.diff(starts, append=frames.shape[axis]).astype(np.float32)
        frames = np.add.reduceat(frames, starts, axis, np.float32) / np.expand_dims(sizes, (0, 3 - axis))
    return frames.reshape(len(frames), -1)
