"""ForecastAD with and without its pre-trained autoencoder: Table 2.

forecastad study configs/pretraining.py DATA --labels labels.csv --out study
"""

from ml_collections import ConfigDict

PAPER = {"detector": "forecastad", "preset": "paper"}


def get_config() -> ConfigDict:
    """The experiment."""
    methods = {"from scratch": PAPER | {"pretrain_epochs": 0}, "pre-trained": PAPER}
    return ConfigDict({"experiments": [{"title": "Pre-training", "methods": methods}]})
