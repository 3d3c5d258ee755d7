"""Three of the paper's baselines as anomalib trains them. The rows fill once its scores are in the study's folder.

forecastad study configs/external.py DATA --labels labels.csv --out study --anomalib
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """The experiment."""
    methods = {
        "CFlow": {"external": "cflow"},
        "DRAEM": {"external": "draem"},
        "Reverse Distillation": {"external": "reverse_distillation"},
    }
    setups = {"training": ["Tr#1", "Tr#2"], "tables": ["ranking", "thresholds"]}
    return ConfigDict({"experiments": [{"title": "anomalib", "methods": methods, **setups}]})
