import pytest

import forecastad_jax as fad
from forecastad_jax.simulate.cycles import simulate_cycles


@pytest.fixture(scope="session")
def maf():
    """For simulated cycles of 24 points, around 1000 with a spread of 5."""
    return fad.create("maf", epochs=2, layers=1).fit(1000 + 5 * simulate_cycles(1000, length=24))
