"""The number K of frames that ForecastAD looks back on: Table 3.

forecastad study configs/context.py DATA --labels labels.csv --out study
"""

from ml_collections import ConfigDict

PAPER = {"detector": "forecastad", "preset": "paper"}


def get_config() -> ConfigDict:
    """The experiment."""
    methods = {f"K = {length}": PAPER | {"context": length} for length in (1, 5, 10, 20, 30, 40, 50, 60)}
    return ConfigDict({"experiments": [{"title": "Context length", "methods": methods}]})
