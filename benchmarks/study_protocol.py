"""The ForecastAD paper's experiments on the simulated receiver: several hours of one core.

The sweep resumes in `--out`. It needs the `bench` extra.
"""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import harness, study_findings, study_plan
from forecastad_jax.evaluation.labelling.cleaning import clean
from forecastad_jax.evaluation.metrics import auroc
from forecastad_jax.simulate.receiver import FAULT_KINDS
from forecastad_jax.study.experiments import run_plan
from forecastad_jax.study.plan import Plan, Run
from forecastad_jax.study.split import Split
from forecastad_jax.study.sweep import Sweep


def by_fault(runs: list[Run], sweep: Sweep) -> harness.Table:
    """What only a simulator can tell: which faults each method sees."""
    kinds, found = sweep.split.frames("test")["kind"].to_numpy(), []
    for run in runs:
        scores, among = sweep.scores(run, "test"), {kind: np.isin(kinds, [kind, "normal"]) for kind in FAULT_KINDS}
        each = {kind: 100 * auroc(kinds[chosen] != "normal", scores[chosen]) for kind, chosen in among.items()}
        found.append({"method": run.method.name} | each)
    rows = pd.DataFrame(found).groupby("method", sort=False).mean().map("{:.1f}".format).reset_index()
    note = "Simulated. AUROC in per cent on the test days, each kind against the normal frames; the mean over seeds."
    return harness.Table("Comparison: Tr#2, by kind of fault", rows.to_dict("records"), note)


def cleaning(runs: list[Run], sweep: Sweep) -> harness.Table:
    """Appendix C, on deployment days whose every frame is called normal."""
    frames, shares = sweep.split.frames("deployment"), []
    for run in runs:
        embed = sweep.model(run).context_embeddings
        training = [embed(day.recording) for day in sweep.split.training(run.training)]
        embeddings = embed([day.recording for day in sweep.split.days["deployment"]])
        shares.append(
            clean(frames.assign(label=0.0), embeddings, training)["label"].isna().groupby(frames["kind"]).mean()
        )
    rows = [
        {"truth": kind, "frames": int((frames["kind"] == kind).sum())}
        | {"share removed": harness.spread([share[kind] for share in shares], 2)}
        for kind in ("normal", *FAULT_KINDS)
    ]
    note = "Simulated. Every deployment frame was labelled normal, then cleaned with the models that count minutes."
    return harness.Table("Cleaning by context embeddings", rows, note)


def open_sweep(plan: Plan, description: str | None) -> Sweep:
    """The simulated plant's study in the folder that the command line names. Its progress is logged."""
    parser = harness.parser(description)
    parser.add_argument("--out", type=Path, default=harness.ROOT / "build" / "study", help="the study's folder")
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("forecastad_jax").setLevel(logging.INFO)
    return Sweep(args.out, Split.of(*study_plan.plant(), plan.settings))


def main() -> None:
    """Run what the folder lacks, and publish."""
    plan = study_plan.plan()
    sweep = open_sweep(plan, __doc__)
    found = run_plan(plan, sweep)
    if found.failed:
        raise SystemExit(f"These runs failed: {found.failed}")

    measures, command = study_findings.Measures(plan, sweep), "python -m benchmarks.study_protocol"
    tables = [harness.Table(table.title, table.rows, f"Simulated. {table.note}") for table in found.tables]
    tables += [by_fault(list(plan.experiments[0].runs()), sweep), cleaning(measures.runs(study_plan.MINUTES), sweep)]
    harness.publish("full/study_protocol", tables, command)
    harness.publish("forecastad_paper", [study_findings.forecasts(measures)], command)
    harness.publish("study", [study_findings.findings(measures)], command)


if __name__ == "__main__":
    main()
