"""Every experiment of the paper, cut down to a trial that a CPU can run.

    forecastad study configs/small.py DATA --labels labels.csv --out study

It sees every fourth frame at 64 x 64, trains each network for 200 steps, and has two seeds and few values of each
setting. That shows large effects only, and leaves the networks far from converged.
"""

import runpy
from pathlib import Path

from ml_collections import ConfigDict

PAPER = {"detector": "forecastad", "preset": "paper"}


def get_config() -> ConfigDict:
    """The experiments of the other files, on smaller grids."""

    def experiment(name: str) -> dict:
        return runpy.run_path(str(Path(__file__).with_name(f"{name}.py")))["get_config"]().experiments[0]

    context, architecture = experiment("context"), experiment("architecture")
    context["methods"] = {f"K = {length}": PAPER | {"context": length} for length in (1, 4, 12)}
    architecture["methods"] = {
        f"{layers} layers, latent {size}": PAPER | {"lstm_layers": layers, "latent_size": size}
        for layers, size in ((2, 16), (2, 64), (4, 64))
    }
    experiments = [*map(experiment, ("comparison", "months", "time_inputs", "pretraining")), context, architecture]
    networks = {"size": 64, "latent_size": 64, "lstm_layers": 2, "context": 4, "flow_steps": 4, "patches": 16384}
    networks |= {"place_size": 16, "width": 8, "levels": 4}
    schedule = {"pretrain_epochs": 4, "epochs": 4, "steps_per_epoch": 50, "batch_size": 8, "span": 4}
    rate = {"learning_rate": 5e-3, "learning_rate_decay": "cosine"}
    return ConfigDict({"experiments": experiments, "seeds": 2, "every": 4, **networks, **schedule, **rate})
