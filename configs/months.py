"""ForecastAD month by month: Table 5.

    forecastad study configs/months.py DATA --labels labels.csv --out study --config.deployment_from=2025-06-01

The days from that date on take no part in the split. Without a date, the test days are broken down.
"""

from ml_collections import ConfigDict

PAPER = {"detector": "forecastad", "preset": "paper"}


def get_config() -> ConfigDict:
    """The experiment."""
    methods = {"ForecastAD, paper": PAPER, "ForecastAD, default": {"detector": "forecastad"}}
    return ConfigDict({"experiments": [{"title": "Deployment", "methods": methods, "tables": ["months"]}]})
