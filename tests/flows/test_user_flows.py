import importlib.metadata
from pathlib import Path

import nbformat
import numpy as np
import pytest

import flows
import forecastad_jax as fad
from forecastad_jax.detectors import user_flows
from notebooks.run import execute

SHIPPED = flows.SinhArcsinh()


@pytest.fixture(autouse=True)
def _nothing_is_registered(monkeypatch):
    monkeypatch.setattr(user_flows, "_registered", {})


@pytest.fixture(scope="module")
def notebook():
    """The names that the notebook defines."""
    document = nbformat.read(Path(__file__).parents[2] / "notebooks" / "new_flow.ipynb", as_version=4)
    return execute(document)


def test_the_notebook_trains_a_flow_that_rivals_maf(notebook):
    assert min(notebook["aurocs"].values()) > 0.92
    scores = [model.decision_function(notebook["normal"]) for model in (notebook["loaded"], notebook["models"]["echo"])]
    np.testing.assert_array_equal(*scores)


def test_the_notebooks_density_of_images_finds_the_streak(notebook):
    assert notebook["frame_scores"][-1] > notebook["frame_scores"][20:-1].max()
    assert notebook["maps"][-1].sum(0).argmax() in (20, 21)


def test_loading_needs_the_same_definition(notebook, tmp_path):
    class Changed(notebook["Echo"]):
        def log_scale(self, length):
            return 2 * super().log_scale(length)

    notebook["loaded"].save(tmp_path / "model")
    with pytest.raises(fad.InputError, match=r"'echo' is not registered.*register_flow"):
        fad.load(tmp_path / "model")
    for other in (Changed(), flows.SinhArcsinh()):
        fad.register_flow("echo", other)
        with pytest.raises(fad.InputError, match="not the one that this model was trained with"):
            fad.load(tmp_path / "model")
    fad.register_flow("echo", notebook["Echo"]())
    assert fad.load(tmp_path / "model").threshold == notebook["loaded"].threshold


def test_an_installed_package_can_declare_a_flow(monkeypatch):
    entry = importlib.metadata.EntryPoint("shipped", f"{__name__}:SHIPPED", user_flows.ENTRY_POINTS)
    monkeypatch.setattr(importlib.metadata, "entry_points", importlib.metadata.EntryPoints([entry]).select)
    assert user_flows.find_flow("shipped") is SHIPPED


def test_mistakes_are_named():
    with pytest.raises(fad.InputError, match="must be an instance"):
        fad.register_flow("mine", flows.Triangular)
    with pytest.raises(fad.InputError, match="needs the setting `bijection`"):
        fad.create("flow").fit(np.random.default_rng(0).normal(size=(20, 10)))
