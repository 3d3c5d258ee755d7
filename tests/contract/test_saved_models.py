"""Models that earlier releases stored still open and score as they did, on any number of devices."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import forecastad_jax as fad
from forecastad_jax.detectors.storage import FORMAT_VERSION
from tests.contract.case import all_cases
from tests.contract.freeze import FOLDER

SAVED = sorted(FOLDER.glob("format-*/*"))


def test_each_case_has_a_saved_model():
    assert {FOLDER / f"format-{FORMAT_VERSION}" / case.id for case in all_cases()} <= set(SAVED)


@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_a_saved_model_scores_as_it_did(folder):
    model, expected = fad.load(folder), np.load(folder / "expected.npz")
    scores = model.decision_function(fad.Recording(expected["values"], expected.get("times")))
    np.testing.assert_allclose(scores, expected["scores"], rtol=2e-3, atol=2e-3 * max(expected["scores"].std(), 1))
    assert model.threshold == expected["threshold"]


def test_the_four_methods_score_the_same_on_four_devices():
    command = [sys.executable, "-m", "tests.contract.test_saved_models"]
    variables = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(command, check=True, env=variables, cwd=FOLDER.parents[2])


if __name__ == "__main__":
    assert jax.device_count() == 4
    for name in ("forecastad-default", "forecastad-paper", "kde-default", "maf-default", "scalogram-default"):
        test_a_saved_model_scores_as_it_did(FOLDER / "format-1" / name)
