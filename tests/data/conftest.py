import numpy as np
import pytest


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file in the test's folder, and returns its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def frames():
    """Five frames that use all 16 bits."""
    return np.random.default_rng(0).integers(0, 2**16, (5, 18, 24), np.uint16)
