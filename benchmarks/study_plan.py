"""The simulated plant of `study_protocol`, and the ForecastAD paper's experiments at a size that a CPU can train."""

import runpy
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from forecastad_jax.evaluation.labelling.days import Day, frame_table, split_days
from forecastad_jax.simulate.receiver import simulate_receiver
from forecastad_jax.study.plan import Plan

DAYS, FIRST_DAY, FAULTS_PER_DAY = 42, 78, 5
DEPLOYMENT_FROM, DEPLOYMENT_DAYS = "2025-05-01", (134, 165, 195, 226, 257)  # two days from the middle of each month

SECONDS, MINUTES, NO_TIME = "ForecastAD, paper", "ForecastAD, minutes", "ForecastAD, no time inputs"
FROM_SCRATCH, LONGER, FULL_CONTEXT = "minutes, no pre-training", "minutes, trained 3 times as long", "minutes, K = 30"
DENSITY, DEFAULT = "DensityAD, minutes", "ForecastAD, default"
IMAGE_BASELINES = ("Autoencoder", "CFlow", "DRAEM", "FastFlow", "PaDiM", "PatchCore", "Reverse Distillation")

_STEPS_AN_EPOCH = 400
_LENGTHS = (("min", 3, 3), ("min", 30, 3), ("min", 60, 1), ("s", 30, 1))  # the time's unit, epochs, seeds
_SHARED = {"size": 64, "steps_per_epoch": _STEPS_AN_EPOCH, "learning_rate": 3e-3, "learning_rate_decay": "cosine"}
_ON_IMAGENET = {"extractor": "imagenet"}
_FOR_A_CPU: dict[str, dict[str, Any]] = {
    "autoencoder": {"epochs": 2},
    "svdd": {"pretrain_epochs": 2, "epochs": 1},
    "padim": _ON_IMAGENET,
    "patchcore": _ON_IMAGENET | {"patches": 16384},
    "fastflow": _ON_IMAGENET | {"epochs": 1, "batch_size": 8, "flow_steps": 4},
    "cflow": _ON_IMAGENET | {"epochs": 1, "batch_size": 8, "flow_steps": 4, "place_size": 32},
    "reverse_distillation": _ON_IMAGENET | {"epochs": 1, "batch_size": 8, "width": 32},
    "draem": {"epochs": 2, "width": 8, "levels": 4},
    "forecastad": {"pretrain_epochs": 1, "epochs": 3, "batch_size": 32, "context": 5},
}


def plant() -> tuple[list[Day], pd.DataFrame]:
    """Six weeks of spring, in which every third day has faults, then two faulty days from each of five months."""
    simulated = []
    for number in range(DAYS):
        simulated += simulate_receiver(
            1, first_day=FIRST_DAY + number, faults_per_day=FAULTS_PER_DAY * (number % 3 == 2)
        )
    for first in DEPLOYMENT_DAYS:
        simulated += simulate_receiver(2, first_day=first, faults_per_day=FAULTS_PER_DAY)
    recordings = [day.recording for day in simulated]
    days = split_days(recordings)
    truth = {
        name: np.concatenate([getattr(day, f"{name}s") for day in simulated]) for name in ("label", "phase", "kind")
    }
    return days, frame_table(recordings).assign(day=[day.name for day in days for _ in day.rows], reason="", **truth)


def plan() -> Plan:
    """The methods of configs/comparison.py with three seeds, and the dearer questions with one."""
    published = runpy.run_path(str(harness.ROOT / "configs" / "comparison.py"))["get_config"]().experiments[0]
    methods = {name: _for_a_cpu(method) for name, method in published["methods"].items()}
    minutes = methods[SECONDS] | {"time_unit": "min"}
    methods |= {MINUTES: minutes, NO_TIME: methods[SECONDS] | {"use_tau": False, "use_delta": False}}
    variants = {
        MINUTES: minutes,
        FROM_SCRATCH: minutes | {"pretrain_epochs": 0},
        FULL_CONTEXT: minutes | {"context": 30, "batch_size": 16, "span": 2},
        DENSITY: minutes | _SHARED | {"preset": "density", "batch_size": 16, "learning_rate": 5e-4},
    }
    in_the_middle = {name: methods[name] for name in (*IMAGE_BASELINES, MINUTES, DEFAULT)}
    experiments = [
        {"title": "Comparison", "methods": methods, "tables": ["ranking", "thresholds"], "seeds": 3},
        {
            "title": "Deployment",
            "methods": {MINUTES: minutes, DEFAULT: methods[DEFAULT]},
            "tables": ["months"],
            "seeds": 3,
        },
        {"title": "Trained longer", "methods": {LONGER: minutes | {"epochs": 3 * minutes["epochs"]}}, "seeds": 3},
        {"title": "Trained on the middle", "methods": in_the_middle, "training": ["Tr#1"]},
        {"title": "Variants", "methods": variants},
    ]
    return Plan.of({"experiments": experiments, "seeds": 1, "deployment_from": DEPLOYMENT_FROM, **_SHARED})


def lengths() -> Plan:
    """The published network, trained ever longer. Each run goes to its schedule's end."""
    published, experiments = _for_a_cpu({"detector": "forecastad", "preset": "paper"}), []
    for unit, epochs, seeds in _LENGTHS:
        method = published | {"time_unit": unit, "epochs": epochs, "early_stopping_patience": epochs}
        experiments.append({"methods": {f"{epochs * _STEPS_AN_EPOCH:,} steps, time in {unit}": method}, "seeds": seeds})
    return Plan.of({"experiments": experiments, "deployment_from": DEPLOYMENT_FROM, **_SHARED})


def _for_a_cpu(method: dict[str, Any]) -> dict[str, Any]:
    return method | _FOR_A_CPU.get(method["detector"], {}) if method.get("preset") == "paper" else method
