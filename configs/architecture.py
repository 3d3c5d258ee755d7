"""The LSTM's depth and the latent size: Figure 5. The grid is ours, around the paper's choice of 4 and 128.

forecastad study configs/architecture.py DATA --labels labels.csv --out study
"""

from ml_collections import ConfigDict

PAPER = {"detector": "forecastad", "preset": "paper"}


def get_config() -> ConfigDict:
    """The experiment."""
    methods = {
        f"{layers} layers, latent {size}": PAPER | {"lstm_layers": layers, "latent_size": size}
        for layers in (2, 4)
        for size in (32, 64, 128, 256)
    }
    return ConfigDict({"experiments": [{"title": "Architecture", "methods": methods}]})
