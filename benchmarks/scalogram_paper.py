"""The scalogram's `paper` preset on two NAB series, beside TimeEval's own code."""

import logging

import forecastad_jax as fad
from benchmarks import harness
from benchmarks.field.series import nab
from forecastad_jax.evaluation.metrics import auroc

# The AUROC of TimeEval's ImageEmbeddingCAE, at its defaults, on the same rows.
ORIGINAL = {"nyc_taxi": "0.48 to 0.55", "machine_temperature_system_failure": "0.17"}


def main() -> None:
    """Fit each series with each seed."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    for name, original in ORIGINAL.items():
        series = nab(args.data, name)
        models = (fad.create("scalogram", "paper", seed).fit(series.normal) for seed in range(args.seeds))
        areas = [auroc(series.labels, model.decision_function(series.scored)) for model in models]
        rows.append({"series": name, "`paper`": harness.spread(areas), "the original": original})
    note = f"AUROC, as the mean and range of {args.seeds} seeds. This benchmark does not run the original."
    harness.publish("scalogram_paper", [harness.Table("`paper` beside TimeEval's code", rows, note)])


if __name__ == "__main__":
    main()
