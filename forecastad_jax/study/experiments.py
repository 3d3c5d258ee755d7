"""Runs a plan's experiments, and gathers their results."""

import logging
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from forecastad_jax.errors import TrainingError
from forecastad_jax.study import anomalib
from forecastad_jax.study.measures import measure_run
from forecastad_jax.study.plan import Experiment, Plan, Run
from forecastad_jax.study.sweep import Sweep
from forecastad_jax.study.tables import Table, result_table, split_table

log = logging.getLogger(__name__)

_COLUMNS = ["experiment", "table", "training", "method", "features", "seed", "run"]
_COLUMNS += ["month", "rule", "test", "metric", "value"]


class Findings(NamedTuple):
    """The tables, every figure of every run, and the names of the runs whose training failed."""

    tables: list[Table]
    results: pd.DataFrame
    failed: list[str]


def run_plan(plan: Plan, sweep: Sweep) -> Findings:
    """Do what the sweep's folder still lacks. A run that fails to train is reported, and does not stop the rest."""
    tables, results, failed = [split_table(sweep.split)], [], list[str]()
    for experiment in plan.experiments:
        runs, records = list(experiment.runs()), []
        for number, run in enumerate(runs, start=1):
            log.info("%s: run %d of %d.", experiment.title, number, len(runs))
            try:
                records += [] if run.name in failed else _records(experiment, run, sweep)
            except TrainingError as error:
                log.warning("%s failed: %s", run.name, error)
                failed.append(run.name)
        results.append(found := pd.DataFrame(records, columns=_COLUMNS))
        absent = [method.name for method in experiment.methods if method.name not in set(found["method"])]
        for kind in experiment.tables:
            tables.append(result_table(experiment.title, kind, found[found["table"] == kind], sweep.split, absent))
    return Findings(tables, pd.concat(results, ignore_index=True), failed)


def _records(experiment: Experiment, run: Run, sweep: Sweep) -> list[dict[str, Any]]:
    scores = partial(sweep.scores, run)
    if run.method.external:
        if not (path := anomalib.scores_path(sweep.folder, run)).exists():
            log.info("There is no %s yet.", path)
            return []
        scores = partial(anomalib.read_scores, path, sweep.split)
    names = run.training, run.method.name, run.method.features, run.seed, run.name
    return [
        dict(zip(_COLUMNS, (experiment.title, kind, *names), strict=False)) | figure
        for kind in experiment.tables
        for figure in measure_run(kind, run.training, sweep.split, scores)
    ]
