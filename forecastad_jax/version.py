"""The version of this package, and of the libraries that a result may depend on."""

import importlib.metadata
import platform

__version__ = "0.1.0"

_LIBRARIES = ("jax", "flax", "optax", "orbax-checkpoint", "numpy", "scikit-learn")


def library_versions() -> dict[str, str]:
    """What models and runs record."""
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"forecastad-jax": __version__, "python": platform.python_version(), **versions}
