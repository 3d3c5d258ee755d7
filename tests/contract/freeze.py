"""Add a saved model, with data and scores, for each contract case that has none: `python -m tests.contract.freeze`.

Those that exist are never written again: they stand for the models that users of a release have stored.
"""

from pathlib import Path

import jax
import numpy as np

import forecastad_jax as fad
from forecastad_jax.detectors.storage import FORMAT_VERSION
from tests.contract.case import all_cases

FOLDER = Path(__file__).with_name("saved")


def thinned(path, leaf):
    """A large kernel as a repeating pattern, which takes almost no space."""
    is_large_kernel = "kernel" in jax.tree_util.keystr(path) and leaf.size > 2000
    return np.resize(np.ravel(leaf)[:251], leaf.shape) if is_large_kernel else leaf


def freeze(case, folder):
    model = fad.create(case.detector, case.preset, **case.overrides).fit(case.train())
    model._keep(jax.tree.map_with_path(thinned, model.params))
    recording = case.normal()
    if recording.values.ndim == 3 and case.stream == "scores":
        recording = recording[:8]
    model.save(folder)
    for marker in folder.rglob("commit_success.txt"):  # Orbax writes the absolute path into it
        marker.write_text("")
    times = {} if recording.times is None else {"times": recording.times}
    scores = model.decision_function(fad.Recording(recording.values, recording.times))
    np.savez_compressed(folder / "expected", values=recording.values, scores=scores, threshold=model.threshold, **times)


if __name__ == "__main__":
    for case in all_cases():
        if not (target := FOLDER / f"format-{FORMAT_VERSION}" / case.id).exists():
            freeze(case, target)
