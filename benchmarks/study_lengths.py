"""What longer training does for the published ForecastAD network on the simulated receiver: hours of one core.

The sweep resumes in `--out`.
"""

from benchmarks import harness, study_findings, study_plan
from benchmarks.study_protocol import open_sweep


def main() -> None:
    """Run what the folder lacks, and publish."""
    plan = study_plan.lengths()
    measures = study_findings.Measures(plan, open_sweep(plan, __doc__))
    names = [method.name for experiment in plan.experiments for method in experiment.methods]
    rows = [{"training": name} | study_findings.figures(measures, name) for name in names]
    note = (
        "Simulated. The columns are those of [the published networks]"
        "(#the-published-networks-at-64-pixels). Another processor rounds differently, so a seed's run differs too."
    )
    table = harness.Table("The published network, trained longer", rows, note)
    harness.publish("study_lengths", [table], "python -m benchmarks.study_lengths")


if __name__ == "__main__":
    main()
