import jax
import numpy as np
import pytest
from sklearn import ensemble, neighbors, svm

import forecastad_jax as fad

TRAIN, TEST = (
    np.random.default_rng(seed).normal(0, 1 + seed, (120, 10)).astype(np.float32).astype(np.float64) for seed in (0, 1)
)
REFERENCES = [
    *(
        ("lof", {"metric": metric}, neighbors.LocalOutlierFactor(50, metric=metric, novelty=True), np.negative)
        for metric in ("chebyshev", "euclidean", "manhattan")
    ),
    ("iforest", {}, ensemble.IsolationForest(random_state=0), np.negative),
    ("ocsvm", {}, svm.OneClassSVM(gamma="auto"), lambda sums: -np.log(sums)),
]


@pytest.mark.parametrize(("name", "settings", "reference", "to_score"), REFERENCES)
def test_the_plain_arrays_score_as_scikit_learn_does(name, settings, reference, to_score):
    detector = fad.create(name, **settings)
    model = detector._estimate(TRAIN)
    found = jax.jit(detector._outlyingness)(model, TEST)
    np.testing.assert_allclose(found, to_score(reference.fit(TRAIN).score_samples(TEST)), rtol=1e-5, atol=1e-6)
