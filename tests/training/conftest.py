import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from forecastad_jax.detectors import registry
from tests.training.problem import ROWS, Regression


@pytest.fixture(scope="session")
def unbroken():
    return Regression().fit(ROWS)


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """A working folder with `rows.npy`, in which the commands know the small detector."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_detector_class", lambda name: Regression)
    np.save("rows.npy", ROWS)
    return tmp_path


@pytest.fixture
def start(workplace):
    """Starts the command in a process of its own."""
    processes = []

    def start(*words, **variables):
        command = [sys.executable, Path(__file__).with_name("problem.py"), *words]
        environment = {**os.environ, "JAX_PLATFORMS": "cpu", **variables}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        processes.append(subprocess.Popen(command, env=environment, text=True, **pipes))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()
