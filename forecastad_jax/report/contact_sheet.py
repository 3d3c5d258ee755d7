"""The contact sheet of `forecastad label`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from forecastad_jax.evaluation.labelling.clusters import Cluster

_COLUMNS = 8
_INCHES = 1.55


def contact_sheet(clusters: Sequence[Cluster]) -> Figure:
    """Each cluster's centre, and under it how its farthest frame differs, where a fault that was averaged out shows."""
    groups = [[pair for pair in enumerate(clusters) if pair[1].label == label] for label in (0, 1)]
    lines = [group[first : first + _COLUMNS] for group in groups for first in range(0, len(group), _COLUMNS)]
    height, width = clusters[0].centre.shape
    line_height = 2 * _INCHES * np.clip(height / width, 0.4, 1.5) + 0.8
    figure = Figure(figsize=(_COLUMNS * _INCHES + 1.2, len(lines) * line_height), dpi=100, layout="constrained")
    grid = figure.subplots(2 * len(lines), _COLUMNS, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    centres = np.array([cluster.centre for cluster in clusters])
    for number, line in enumerate(lines):
        upper, lower = grid[2 * number : 2 * number + 2]
        for above, below, (name, cluster) in zip(upper, lower, line, strict=False):
            picture = above.imshow(cluster.centre, "inferno", vmin=centres.min(), vmax=centres.max(), aspect="auto")
            above.set_title(f"{name}: {len(cluster.rows):,} frames\n{cluster.phase}, {cluster.rule}", fontsize=8)
            difference = cluster.farthest - cluster.centre
            reach = max(np.abs(difference).max(), 1e-12)
            below.imshow(difference, "RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
            below.set_xlabel(f"{difference.min():+.3g} to {difference.max():+.3g}", fontsize=8)
        for unused in (*upper[len(line) :], *lower[len(line) :]):
            unused.set_axis_off()
        upper[0].set_ylabel(f"{'anomalous' if line[0][1].label else 'normal'}: centre")
        lower[0].set_ylabel("farthest - centre")
    figure.colorbar(picture, ax=grid, shrink=0.5, aspect=30, pad=0.01, label="centres, in the data's unit")
    return figure
