"""ForecastAD without tau (the gap), without delta (the time since the day began), and without both: Table 2.

forecastad study configs/time_inputs.py DATA --labels labels.csv --out study
"""

from ml_collections import ConfigDict

PAPER = {"detector": "forecastad", "preset": "paper"}


def get_config() -> ConfigDict:
    """The experiment."""
    methods = {
        "neither": PAPER | {"use_tau": False, "use_delta": False},
        "tau": PAPER | {"use_delta": False},
        "delta": PAPER | {"use_tau": False},
        "tau and delta": PAPER,
    }
    return ConfigDict({"experiments": [{"title": "Time inputs", "methods": methods}]})
