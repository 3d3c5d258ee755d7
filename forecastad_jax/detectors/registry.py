"""Detectors by name."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from forecastad_jax.errors import InputError, unknown

if TYPE_CHECKING:
    from forecastad_jax.detectors.base import Detector

# Name -> (module under `detectors`, class), so that using one detector does not import the others.
DETECTORS = {
    "forecastad": ("forecastad.detector", "ForecastAD"),
    "kde": ("laser.detector", "LaserKDE"),
    "maf": ("cycles.flow_detectors", "MAFDetector"),
    "ffjord": ("cycles.flow_detectors", "FFJORDDetector"),
    "flow": ("cycles.flow_detectors", "UserFlowDetector"),
    "lof": ("cycles.classical", "LOF"),
    "iforest": ("cycles.classical", "IsolationForest"),
    "ocsvm": ("cycles.classical", "OneClassSVM"),
    "scalogram": ("scalogram.detector", "Scalogram"),
    "time_of_day": ("baselines.simple", "TimeOfDay"),
    "negative_mean": ("baselines.simple", "NegativeMean"),
    "negative_max": ("baselines.simple", "NegativeMax"),
    "negative_std": ("baselines.simple", "NegativeStd"),
    "autoencoder": ("baselines.autoencoder", "AutoencoderDetector"),
    "svdd": ("baselines.svdd", "DeepSVDD"),
    "padim": ("baselines.padim", "PaDiM"),
    "patchcore": ("baselines.patchcore", "PatchCore"),
    "fastflow": ("baselines.fastflow", "FastFlow"),
    "cvae": ("cvae.detector", "ConditionalVAE"),
}


def _detector_class(name: str) -> type["Detector"]:
    if name not in DETECTORS:
        raise unknown("detector", name, DETECTORS)
    module, class_name = DETECTORS[name]
    return getattr(importlib.import_module(f"forecastad_jax.detectors.{module}"), class_name)


def create(name: str, preset: str | None = None, seed: int = 0, **overrides: Any) -> "Detector":
    """An unfitted detector. `preset` is None or "default", "paper", ...; keywords override its settings."""
    return _detector_class(name)(preset, seed, **overrides)


def load(path: str | os.PathLike[str]) -> "Detector":
    """The model that `Detector.save` wrote to the folder `path`."""
    from forecastad_jax.detectors import storage

    description, params = storage.read_model(path)
    try:
        return _detector_class(description["detector"])._restore(description, params)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
