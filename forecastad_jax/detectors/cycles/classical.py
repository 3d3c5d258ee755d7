"""Scikit-learn's detectors on the same inputs as the flows. It fits them; plain arrays are kept, and JAX scores."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from sklearn import ensemble, svm

from forecastad_jax.detectors.config import choice, count, fraction, positive
from forecastad_jax.detectors.cycles.base import (
    CYCLE_SETTINGS,
    PAPER_PREPROCESSING,
    Batch,
    CycleDetector,
    Items,
    Params,
    Training,
)
from forecastad_jax.detectors.cycles.neighbors import NORM_ORDERS, OutlierFactor, Rows, squared_distances
from forecastad_jax.detectors.cycles.preprocessing import BATCH, Features, Preprocessing, on_device
from forecastad_jax.training.loop import Trainer

Scores = Float[Array, " cycles"]
Outlyingness = Callable[[Params, Rows], Scores]

_SETTINGS = {**CYCLE_SETTINGS, "max_cycles": count(10_000, minimum=2)}
_WILD = 1e15


class ClassicalDetector(CycleDetector):
    """Scores standardised features."""

    @abstractmethod
    def _estimate(self, x: Features) -> Params:
        """Fit the estimator, and return what scoring needs of it."""

    @property
    @abstractmethod
    def _outlyingness(self) -> Outlyingness:
        """The estimator's score, higher for more anomalous cycles. Equal ones share their compiled kernel."""

    def _learn(self, training: Training, trainer: Trainer) -> Params:
        x = np.random.default_rng(self.seed).permutation(training.features)[: self.config.max_cycles]
        model = jax.tree.map(jnp.asarray, self._estimate(x.astype(np.float64)))
        self.facts["usual_score"] = float(np.median(jax.jit(self._outlyingness)(model, x[:BATCH])))
        return model

    def _kernel(self, params: Params, batch: Batch) -> Scores:
        static = self._preprocessing, self._outlyingness, self.facts["usual_score"]
        return _judge(*static, on_device(params["scaling"]), params["model"], batch)

    def _surprise(self, items: Items) -> Features:
        """These detectors do not share their score out, so each feature is judged on its own."""
        return (self._features(items).astype(np.float64) ** 2 - 1) / 2


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _judge(
    preprocessing: Preprocessing, outlyingness: Outlyingness, usual: float, scaling: Params, model: Params, batch: Batch
) -> Scores:
    """A window that is not full yet cannot be judged, and gets the usual score."""
    x = preprocessing.features(scaling, batch.inputs)
    is_tame = (jnp.abs(x) < _WILD).all(1)
    scores = outlyingness(model, jnp.where(is_tame[:, None], x, 0))
    return jnp.where(is_tame, jnp.where(batch.known < preprocessing.dimension, usual, scores), jnp.inf)


class LOF(ClassicalDetector):
    """The local outlier factor (Breunig et al. 2000), by default with the settings of Schmidt and Simic (2019)."""

    name = "lof"
    settings: ClassVar = {**_SETTINGS, "neighbors": count(50), "metric": choice(*NORM_ORDERS)}
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"paper": PAPER_PREPROCESSING}

    def _estimate(self, x: Features) -> Params:
        self.facts["neighbors"] = min(self.config.neighbors, len(x) - 1)
        return self._outlyingness.fit(x)

    @property
    def _outlyingness(self) -> OutlierFactor:
        return OutlierFactor(self.facts["neighbors"], self.config.metric)


class IsolationForest(ClassicalDetector):
    """How few random cuts set a cycle apart (Liu et al. 2008). The score lies between 0 and 1."""

    name = "iforest"
    settings: ClassVar = {**_SETTINGS, "trees": count(100), "cycles_per_tree": count(256, minimum=2)}

    def _estimate(self, x: Features) -> Params:
        size = min(self.config.cycles_per_tree, len(x))
        forest = ensemble.IsolationForest(
            n_estimators=self.config.trees, max_samples=size, random_state=self.seed % 2**32
        )
        trees = [estimator.tree_ for estimator in forest.fit(x).estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        nodes = [_nodes(tree, root, size) for tree, root in zip(trees, roots, strict=True)]
        return {"roots": roots, **jax.tree.map(lambda *columns: np.concatenate(columns), *nodes)}

    @property
    def _outlyingness(self) -> Outlyingness:
        return _isolation


def _isolation(model: Params, x: Rows) -> Scores:
    def descend(path: tuple[Array, Array]) -> tuple[Array, Array]:
        nodes = path[1]
        goes_right = jnp.take_along_axis(x, model["feature"][nodes], axis=1) > model["threshold"][nodes]
        return nodes, model["children"][nodes, goes_right.astype(int)]

    roots = jnp.tile(model["roots"], (x.shape[0], 1))
    leaves = lax.while_loop(lambda path: (path[0] != path[1]).any(), descend, descend((roots, roots)))[1]
    return 2 ** -model["path"][leaves].mean(1)


def _nodes(tree: Any, root: int, size: int) -> Params:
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


@dataclass(frozen=True)
class _KernelSum:
    gamma: float

    def __call__(self, model: Params, x: Rows) -> Scores:
        exponents = jnp.log(model["weights"])[None] - self.gamma * squared_distances(x, model["support"])
        return -jax.nn.logsumexp(exponents, axis=1)


class OneClassSVM(ClassicalDetector):
    """A one-class support vector machine with a Gaussian kernel (Schölkopf et al. 2000).

    The score is minus the logarithm of the kernel sum. That orders cycles as the decision function does, and goes on
    rising where the kernel has underflowed.
    """

    name = "ocsvm"
    settings: ClassVar = {**_SETTINGS, "nu": fraction(0.5), "gamma": positive(None)}

    def _estimate(self, x: Features) -> Params:
        self.facts["gamma"] = self.config.gamma or 1 / x.shape[1]
        machine = svm.OneClassSVM(nu=self.config.nu, gamma=self.facts["gamma"]).fit(x)
        return {"support": machine.support_vectors_, "weights": machine.dual_coef_[0]}

    @property
    def _outlyingness(self) -> Outlyingness:
        return _KernelSum(self.facts["gamma"])
