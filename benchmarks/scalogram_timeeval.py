"""Our detectors as algorithms of the real TimeEval, on one pair of files in its format.

TimeEval needs NumPy 1, so this runs in an environment of its own and imports nothing of the project.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from timeeval import Algorithm, DatasetManager, DefaultMetrics, InputDimensionality, TimeEval, TrainingType
from timeeval.adapters import FunctionAdapter


class PhasedAdapter(FunctionAdapter):
    """Also tells the function whether to train or to execute, which the plain adapter keeps to itself."""

    def _call(self, dataset: Path, args: dict[str, Any]) -> np.ndarray:
        return super()._call((dataset, args["executionType"].value), args)


def algorithm(command: str, folder: Path, detector: str, preset: str) -> Algorithm:
    """One detector, which keeps its model and scores in `folder`."""
    model, scores = str(folder / f"{detector}-{preset}"), str(folder / "scores.csv")

    def call(task: tuple[Path, str], parameters: dict[str, Any]) -> np.ndarray:
        data, phase = task
        paths = {"dataInput": str(data), "dataOutput": scores, "modelInput": model, "modelOutput": model}
        message = json.dumps({"executionType": phase, "customParameters": parameters, **paths})
        subprocess.run([command, "timeeval", message, "--detector", detector, "--preset", preset], check=True)
        return np.loadtxt(scores) if phase == "execute" else np.empty(0)

    return Algorithm(
        f"{detector} {preset}",
        PhasedAdapter(call),
        data_as_file=True,
        training_type=TrainingType.SEMI_SUPERVISED,
        input_dimensionality=InputDimensionality.MULTIVARIATE,
    )


def main() -> None:
    """Run the experiments one after the other, and print TimeEval's results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--command", default="forecastad", help="the command, in the project's environment")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        files = {"train_path": str(args.train.resolve()), "test_path": str(args.test.resolve())}
        (folder / "datasets.json").write_text(json.dumps({"series": files}))
        datasets = DatasetManager(folder, custom_datasets_file=folder / "datasets.json")
        chosen = [("scalogram", "default"), ("scalogram", "paper"), ("maf", "default")]
        evaluation = TimeEval(
            datasets,
            [("custom", "series")],
            [algorithm(args.command, folder, *each) for each in chosen],
            results_path=folder / "results",
            metrics=[DefaultMetrics.ROC_AUC, DefaultMetrics.PR_AUC],
        )
        evaluation.run()
        results = evaluation.get_results(aggregated=False)
    print(results[["algorithm", "status", "ROC_AUC", "PR_AUC"]].to_string(index=False))
    sys.exit(int(results["ROC_AUC"].isna().any()))


if __name__ == "__main__":
    main()
