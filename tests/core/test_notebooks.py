"""The notebooks run, show what their text says, and are stored with their figures. tests/flows runs `new_flow`."""

import base64
import io
import re

import nbformat
import numpy as np
import pytest
from PIL import Image

from notebooks.run import FOLDER, execute

FIGURES = {"new_flow": 3, "swap_and_differentiate": 2, "tour": 5}


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def outputs(notebook, kind):
    return [output for cell in notebook.cells for output in cell.get("outputs", []) if output.output_type == kind]


def figures(notebook):
    return [base64.b64decode(output.data["image/png"]) for output in outputs(notebook, "display_data")]


def run(name):
    names = execute(notebook := read(name))
    assert len(figures(notebook)) == FIGURES[name]
    return names


@pytest.mark.parametrize("name", [path.stem for path in sorted(FOLDER.glob("*.ipynb"))])
def test_a_notebook_is_stored_with_small_figures_and_no_noise(name):
    nbformat.validate(notebook := read(name))
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "python -m notebooks.run"
    assert len(figures(notebook)) == FIGURES[name]
    for png in figures(notebook):
        assert len(png) < 100_000 and np.asarray(Image.open(io.BytesIO(png)).convert("L")).std() > 10
    for stream in outputs(notebook, "stream"):
        assert stream.name == "stdout" and not re.search(r"/\w+/|Warning|\r", stream.text)


def test_the_tour_finds_each_fault():
    names = run("tour")
    assert all(names["alarms"][60:80]) and names["video_scores"].argmax() == 2
    assert names["cycle_scores"].argmax() >= 40 and 280 < names["row_scores"].argmax() < 360


def test_another_context_encoder_trains_and_the_gradient_finds_the_fault():
    names = run("swap_and_differentiate")
    assert "context_encoder" in names["variables"]["params"] and "lstm" not in names["variables"]["params"]
    assert np.mean(names["losses"][-10:]) < np.mean(names["losses"][:10]) / 2
    assert names["score"] > names["model"].threshold and names["gradient"].sum(0).argmax() == 7
