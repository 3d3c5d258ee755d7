"""The scalogram's `paper` preset on two NAB series, beside TimeEval's own code."""

import logging

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.field.series import nab
from forecastad_jax.evaluation.metrics import auroc

# The AUROC of TimeEval's ImageEmbeddingCAE, at its defaults, on the same rows.
ORIGINAL = {"nyc_taxi": "0.48 to 0.55", "machine_temperature_system_failure": "0.17"}
TRAININGS = {"`paper`": {}, "`paper` after one epoch": {"epochs": 1}}


def main() -> None:
    """Fit each series with each seed."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    for name, original in ORIGINAL.items():
        series = nab(args.data, name)
        rows.append({"series": name, "the original": original})
        for column, settings in TRAININGS.items():
            models = (fad.create("scalogram", "paper", s, **settings).fit(series.normal) for s in range(args.seeds))
            areas = [auroc(series.labels, model.decision_function(series.scored)) for model in models]
            rows[-1][column] = harness.spread(areas)
        rows[-1]["the values themselves"] = auroc(series.labels, series.scored[:, 0])
    note = f"AUROC, as the mean and range of {args.seeds} seeds. This benchmark does not run the original."
    harness.publish("scalogram_paper", [harness.Table("`paper` beside TimeEval's code", rows, note)])


if __name__ == "__main__":
    main()
