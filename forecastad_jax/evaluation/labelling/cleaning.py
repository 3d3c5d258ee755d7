"""Appendix C: frames labelled normal whose context is unlike any in the training data lose their label."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.metrics import pairwise_distances_argmin_min

from forecastad_jax.errors import InputError

Embeddings = Float[np.ndarray, "frames features"]

_USUAL = 0.99


def nearest_distances(embeddings: Embeddings, training: Embeddings) -> Float[np.ndarray, " frames"]:
    """The Euclidean distance from each embedding to the nearest training one."""
    return pairwise_distances_argmin_min(embeddings.astype(np.float64), training.astype(np.float64))[1]


def usual_distance(training: Sequence[Embeddings]) -> float:
    """The distance within which 99% of the training frames find a frame of another training day."""
    if len(training) < 2:
        raise InputError("One training day shows no usual distance between days; give more, or pass --distance.")
    distances = [
        nearest_distances(day, np.concatenate([*training[:number], *training[number + 1 :]]))
        for number, day in enumerate(training)
    ]
    return float(np.quantile(np.concatenate(distances), _USUAL))


def clean(
    table: pd.DataFrame, embeddings: Embeddings, training: Sequence[Embeddings], limit: float | None = None
) -> pd.DataFrame:
    """The table with each frame's `distance`, and without the labels of normal frames beyond `limit`."""
    limit = usual_distance(training) if limit is None else limit
    table = table.assign(distance=nearest_distances(embeddings, np.concatenate(training)))
    far = table.loc[(table["label"] == 0) & (table["distance"] > limit), "distance"]
    table.loc[far.index, "label"] = np.nan
    table.loc[far.index, "reason"] = [
        f"cleaned: {value:.3g} from the training data, above {limit:.3g}" for value in far
    ]
    return table
