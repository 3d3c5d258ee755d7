"""ForecastAD against the baselines, in both training setups, with both threshold rules: the paper's Tables 1 and 8.

    forecastad study configs/comparison.py DATA --labels labels.csv --out study

It trains at 256 x 256, which is work for an accelerator. The paper's feature methods use ImageNet networks: add
--config.extractor=resnet and --config.extractor_weights=FOLDER, as in docs/baselines.md.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """The experiment."""
    methods = {
        "Time of day": {"detector": "time_of_day"},
        "Negative mean": {"detector": "negative_mean"},
        "Negative std": {"detector": "negative_std"},
        "Negative max": {"detector": "negative_max"},
        "Autoencoder": {"detector": "autoencoder", "preset": "paper"},
        "Deep SVDD, one-class": {"detector": "svdd", "preset": "paper"},
        "Deep SVDD, soft-boundary": {"detector": "svdd", "preset": "paper", "objective": "soft_boundary"},
        "FastFlow": {"detector": "fastflow", "preset": "paper"},
        "PaDiM": {"detector": "padim", "preset": "paper"},
        "PatchCore": {"detector": "patchcore", "preset": "paper"},
        "CFlow": {"detector": "cflow", "preset": "paper"},
        "DRAEM": {"detector": "draem", "preset": "paper"},
        "Reverse Distillation": {"detector": "reverse_distillation", "preset": "paper"},
        "ForecastAD, paper": {"detector": "forecastad", "preset": "paper"},
        "ForecastAD, default": {"detector": "forecastad"},
    }
    setups = {"training": ["Tr#1", "Tr#2"], "tables": ["ranking", "thresholds"]}
    return ConfigDict({"experiments": [{"title": "Comparison", "methods": methods, **setups}]})
