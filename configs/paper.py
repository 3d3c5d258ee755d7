"""Every experiment of the paper, at its size and with five seeds.

    forecastad study configs/paper.py DATA --labels labels.csv --out study

A run that several experiments share is trained once. It trains at 256 x 256, which is work for an accelerator.
"""

import runpy
from pathlib import Path

from ml_collections import ConfigDict

FILES = ("comparison", "time_inputs", "pretraining", "context", "architecture", "months")


def get_config() -> ConfigDict:
    """The experiments of the other files."""
    configs = [runpy.run_path(str(Path(__file__).with_name(f"{name}.py")))["get_config"]() for name in FILES]
    return ConfigDict({"experiments": [experiment for config in configs for experiment in config.experiments]})
