import json
import shutil

import numpy as np
import pytest

import forecastad_jax as fad
from forecastad_jax.detectors import storage

DESCRIPTION = {"detector": "maf", "preset": "default", "seed": 0, "config": {}, "facts": {}, "calibration": {}}
PARAMS = {"a": {"wide": np.array([1 + 1e-12]), "none": np.zeros((0, 3), np.float32), "empty": {}}, "b": np.int8(3)}


@pytest.fixture
def folder(tmp_path):
    storage.write_model(tmp_path / "model", DESCRIPTION, PARAMS)
    return tmp_path / "model"


def edit(folder, change):
    document = json.loads((folder / "model.json").read_text())
    change(document)
    (folder / "model.json").write_text(json.dumps(document))


def test_arrays_come_back_exactly(folder):
    params = storage.read_model(folder)[1]
    np.testing.assert_equal(params, PARAMS)
    assert (params["a"]["wide"].dtype, params["b"].dtype) == (np.float64, np.int8)


def test_saving_again_keeps_the_users_files_and_leaves_no_scraps(folder):
    (folder / "notes.txt").write_text("mine")
    storage.write_model(folder, DESCRIPTION | {"seed": 1}, PARAMS)
    assert storage.read_description(folder)["seed"] == 1 and (folder / "notes.txt").read_text() == "mine"
    assert list(folder.parent.iterdir()) == [folder]


def test_a_folder_that_is_no_model_is_not_replaced(folder):
    with pytest.raises(fad.InputError, match="not a saved model"):
        storage.write_model(folder.parent, DESCRIPTION, PARAMS)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: edit(folder, lambda d: d.update(format_version=99)), "format 99.*upgrade"),
        (lambda folder: edit(folder, lambda d: d.pop("facts")), "lacks facts"),
        (lambda folder: edit(folder, lambda d: d["arrays"][0].update(crc32=0)), "arrays are damaged"),
        (lambda folder: edit(folder, lambda d: d.update(detector="mfa")), "did you mean 'maf'"),
        (lambda folder: None, "model.json is damaged"),  # its calibration is empty
        (lambda folder: (folder / "model.json").write_text("{"), "model.json is damaged"),
        (lambda folder: shutil.rmtree(folder / "arrays"), "arrays are damaged"),
        (shutil.rmtree, "does not exist"),
    ],
)
def test_a_model_that_cannot_be_trusted_is_refused(folder, damage, message):
    damage(folder)
    with pytest.raises(fad.InputError, match=message):
        fad.load(folder)
