"""Scikit-learn's detectors on the same inputs as the flows. What they learn is kept as plain arrays."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp
from sklearn import ensemble, neighbors, svm
from sklearn.metrics import euclidean_distances

from forecastad_jax.detectors.config import choice, count, fraction, positive
from forecastad_jax.detectors.cycles.base import CYCLE_SETTINGS, PAPER_PREPROCESSING, CycleDetector, Items, Training
from forecastad_jax.detectors.cycles.preprocessing import BATCH, Features
from forecastad_jax.training.loop import Trainer

Scores = Float[np.ndarray, " cycles"]
Arrays = dict[str, Any]

_SETTINGS = {**CYCLE_SETTINGS, "max_cycles": count(10_000, minimum=2)}
_WILD = 1e15


class ClassicalDetector(CycleDetector):
    """Scores standardised features on the host, in float64."""

    @abstractmethod
    def _estimate(self, x: Features) -> Arrays:
        """Fit the estimator, and return what scoring needs of it."""

    @abstractmethod
    def _outlyingness(self, model: Arrays, x: Features) -> Scores:
        """The estimator's score, higher for more anomalous cycles."""

    def _learn(self, training: Training, trainer: Trainer) -> Arrays:
        x = np.random.default_rng(self.seed).permutation(training.features)[: self.config.max_cycles].astype(np.float64)
        model = self._estimate(x)
        self.facts["usual_score"] = float(np.median(self._outlyingness(model, x[:BATCH])))
        return model

    def _scores(self, items: Items) -> Scores:
        """A window that is not full yet cannot be judged, and gets the usual score."""
        preprocessing, scaling = self._preprocessing, self.params["scaling"]
        x, known = self._map(lambda batch: (preprocessing.transform(scaling, batch.inputs), batch.known), items)
        is_tame = (np.abs(x) < _WILD).all(1)
        x, model = np.where(is_tame[:, None], x, 0), jax.device_get(self.params["model"])
        parts = [self._outlyingness(model, x[at : at + BATCH].astype(np.float64)) for at in range(0, len(x), BATCH)]
        scores = np.where(known < preprocessing.dimension, self.facts["usual_score"], np.concatenate(parts))
        return np.where(is_tame, scores, np.inf)

    def _surprise(self, items: Items) -> Features:
        """These detectors do not share their score out, so each feature is judged on its own."""
        return (self._features(items).astype(np.float64) ** 2 - 1) / 2


class LOF(ClassicalDetector):
    """The local outlier factor (Breunig et al. 2000), by default with the settings of Schmidt and Simic (2019)."""

    name = "lof"
    settings: ClassVar = {**_SETTINGS, "neighbors": count(50), "metric": choice("chebyshev", "euclidean", "manhattan")}
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"paper": PAPER_PREPROCESSING}

    def _estimate(self, x: Features) -> Arrays:
        self.facts["neighbors"] = min(self.config.neighbors, len(x) - 1)
        distances, nearest = self._index(x).kneighbors()
        radii = distances[:, -1]
        return {"cycles": x, "radii": radii, "densities": _reachability_density(distances, radii[nearest])}

    def _outlyingness(self, model: Arrays, x: Features) -> Scores:
        distances, nearest = self._index(model["cycles"]).kneighbors(x)
        return model["densities"][nearest].mean(1) / _reachability_density(distances, model["radii"][nearest])

    def _index(self, x: Features) -> neighbors.NearestNeighbors:
        search = neighbors.NearestNeighbors(n_neighbors=self.facts["neighbors"], algorithm="brute")
        return search.set_params(metric=self.config.metric).fit(x)


def _reachability_density(
    distances: Float[np.ndarray, "cycles neighbors"], radii: Float[np.ndarray, "cycles neighbors"]
) -> Scores:
    return 1 / (np.maximum(distances, radii).mean(1) + 1e-10)


class IsolationForest(ClassicalDetector):
    """How few random cuts set a cycle apart (Liu et al. 2008). The score lies between 0 and 1."""

    name = "iforest"
    settings: ClassVar = {**_SETTINGS, "trees": count(100), "cycles_per_tree": count(256, minimum=2)}

    def _estimate(self, x: Features) -> Arrays:
        size = min(self.config.cycles_per_tree, len(x))
        forest = ensemble.IsolationForest(
            n_estimators=self.config.trees, max_samples=size, random_state=self.seed % 2**32
        )
        trees = [estimator.tree_ for estimator in forest.fit(x).estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        nodes = [_nodes(tree, root, size) for tree, root in zip(trees, roots, strict=True)]
        return {"roots": roots, **jax.tree.map(lambda *columns: np.concatenate(columns), *nodes)}

    def _outlyingness(self, model: Arrays, x: Features) -> Scores:
        nodes, rows = np.tile(model["roots"], (len(x), 1)), np.arange(len(x))[:, None]
        while True:
            goes_right = x[rows, model["feature"][nodes]] > model["threshold"][nodes]
            nodes, before = model["children"][nodes, goes_right.astype(int)], nodes
            if np.array_equal(nodes, before):
                return 2 ** -model["path"][nodes].mean(1)


def _nodes(tree: Any, root: int, size: int) -> Arrays:
    """A tree's nodes, numbered from `root`. A leaf is its own child, and `path` is relative to the mean path."""
    children = np.stack([tree.children_left, tree.children_right], axis=1)
    path = tree.compute_node_depths() - 1 + _mean_path(tree.n_node_samples)
    return {
        "children": root + np.where(children < 0, np.arange(tree.node_count)[:, None], children),
        "feature": np.maximum(tree.feature, 0),
        "threshold": tree.threshold,
        "path": path / _mean_path(np.array([size])),
    }


def _mean_path(sizes: Int[np.ndarray, " nodes"]) -> Float[np.ndarray, " nodes"]:
    """The cuts that it takes, on average, to set one of so many points apart."""
    return np.where(sizes > 2, 2 * (np.log(np.maximum(sizes - 1, 1)) + np.euler_gamma - (sizes - 1) / sizes), sizes - 1)


class OneClassSVM(ClassicalDetector):
    """A one-class support vector machine with a Gaussian kernel (Schölkopf et al. 2000).

    The score is minus the logarithm of the kernel sum. That orders cycles as the decision function does, and goes on
    rising where the kernel has underflowed.
    """

    name = "ocsvm"
    settings: ClassVar = {**_SETTINGS, "nu": fraction(0.5), "gamma": positive(None)}

    def _estimate(self, x: Features) -> Arrays:
        self.facts["gamma"] = self.config.gamma or 1 / x.shape[1]
        machine = svm.OneClassSVM(nu=self.config.nu, gamma=self.facts["gamma"]).fit(x)
        return {"support": machine.support_vectors_, "weights": machine.dual_coef_[0].copy()}

    def _outlyingness(self, model: Arrays, x: Features) -> Scores:
        distances = euclidean_distances(x, model["support"], squared=True)
        return -logsumexp(-self.facts["gamma"] * distances, b=model["weights"], axis=1)
