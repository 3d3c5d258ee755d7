import numpy as np
import pytest

import forecastad_jax as fad
from forecastad_jax.simulate.series import FAULTS, simulate_series


@pytest.fixture(scope="session")
def wave():
    def make(steps, seed=0):
        return np.sin(2 * np.pi * np.arange(steps) / 20) + 0.1 * np.random.default_rng(seed).normal(size=steps)

    return make


@pytest.fixture(scope="session")
def quick():
    return {"epochs": 2, "steps_per_epoch": 25}


@pytest.fixture(scope="session")
def pump_model():
    return fad.create("scalogram", epochs=4).fit(simulate_series(12_000, 0)[0])


@pytest.fixture(scope="session")
def faulty_pump():
    return simulate_series(7000, 1, tuple(FAULTS))


@pytest.fixture(scope="session")
def wave_model(wave, quick):
    """One channel, 400 rows, and so a window of 32."""
    return fad.create("scalogram", **quick).fit(wave(400))


@pytest.fixture(scope="session")
def paper_settings():
    return {"anomaly_window_size": 64, "num_kernels": 4, "latent_size": 8, "epochs": 3}


@pytest.fixture(scope="session")
def paper_model(wave, paper_settings):
    return fad.create("scalogram", "paper", **paper_settings).fit(wave(2000))
