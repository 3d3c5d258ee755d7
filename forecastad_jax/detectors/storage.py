"""The saved model: a folder with `model.json` and an Orbax checkpoint of plain arrays."""

import importlib.metadata
import json
import os
import platform
import shutil
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flax.traverse_util import empty_node, flatten_dict, unflatten_dict

from forecastad_jax.errors import InputError
from forecastad_jax.version import __version__

FORMAT_VERSION = 1
DESCRIPTION = "model.json"
_ARRAYS = "arrays"
_REQUIRED = ("format_version", "detector", "preset", "seed", "config", "facts", "calibration", "arrays")
_LIBRARIES = ("jax", "flax", "optax", "orbax-checkpoint", "numpy", "scikit-learn")


def library_versions() -> dict[str, str]:
    """The versions that a result may depend on."""
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"forecastad-jax": __version__, "python": platform.python_version(), **versions}


def check_target(path: str | os.PathLike[str]) -> None:
    """Refuse a place where writing a model would destroy something that is not one."""
    target = Path(path)
    if not target.exists():
        return
    names = {entry.name for entry in target.iterdir()} if target.is_dir() else {target.name}
    if not target.is_dir() or (names and DESCRIPTION not in names):
        raise InputError(f"{path} exists and is not a saved model; choose another place or remove it.")


def write_model(path: str | os.PathLike[str], description: Mapping[str, Any], params: Mapping[str, Any]) -> None:
    """Write beside `path`, then rename, so that a crash leaves the old model or the new one."""
    check_target(path)
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.writing-", dir=target.parent) as scratch:
        staged = Path(scratch) / "model"
        staged.mkdir()
        manifest = _write_arrays(staged / _ARRAYS, params)
        document = {"format_version": FORMAT_VERSION, **description, "versions": library_versions(), "arrays": manifest}
        with (staged / DESCRIPTION).open("w", encoding="utf-8") as file:
            json.dump(document, file, indent=1, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        _replace(staged, target)


def _previous(target: Path) -> Path:
    return target.with_name(f".{target.name}.previous")


def _replace(staged: Path, target: Path) -> None:
    """Folders cannot be swapped in one portable call: between the two renames, readers find the previous model."""
    previous = _previous(target)
    standing = target if target.exists() else previous
    if standing.exists():
        ours = {DESCRIPTION, _ARRAYS}  # anything else, such as scores or notes, is the user's and moves along
        for entry in standing.iterdir():
            if entry.name not in ours:
                (shutil.copytree if entry.is_dir() else shutil.copy2)(entry, staged / entry.name)
    if target.exists():
        shutil.rmtree(previous, ignore_errors=True)
        target.rename(previous)
    staged.rename(target)
    shutil.rmtree(previous, ignore_errors=True)


def _write_arrays(folder: Path, params: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Store the leaves under their position, and return what it takes to rebuild and verify the tree."""
    import orbax.checkpoint as ocp

    manifest: list[dict[str, Any]] = []
    stored = {}
    for position, (keys, leaf) in enumerate(flatten_dict(dict(params), keep_empty_nodes=True).items()):
        manifest.append({"path": list(keys)})
        if leaf is not empty_node:
            array = np.asarray(leaf)
            manifest[-1] |= {"shape": array.shape, "dtype": array.dtype.name, "crc32": zlib.crc32(array.tobytes())}
            if array.size:  # Orbax refuses empty arrays
                stored[str(position)] = array
    if stored:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(folder, stored)
    return manifest


def _read_arrays(folder: Path, manifest: list[dict[str, Any]]) -> dict[str, Any]:
    import orbax.checkpoint as ocp

    blanks = {str(i): np.empty(entry["shape"], entry["dtype"]) for i, entry in enumerate(manifest) if "shape" in entry}
    wanted = {key: blank for key, blank in blanks.items() if blank.size}
    with ocp.StandardCheckpointer() as checkpointer:
        arrays = blanks | (checkpointer.restore(folder, wanted) if wanted else {})
    leaves = {}
    for position, entry in enumerate(manifest):
        leaf = np.asarray(arrays[str(position)]) if "shape" in entry else empty_node
        if isinstance(leaf, np.ndarray) and zlib.crc32(leaf.tobytes()) != entry["crc32"]:
            raise ValueError(f"the checksum of {entry['path']} is wrong")
        leaves[tuple(entry["path"])] = leaf
    return unflatten_dict(leaves)


def _locate(path: str | os.PathLike[str]) -> Path:
    folder = Path(path).resolve()
    if not folder.exists() and folder.name and _previous(folder).exists():
        return _previous(folder)
    if not (folder / DESCRIPTION).is_file():
        cause = f"holds no {DESCRIPTION}" if folder.exists() else "does not exist"
        raise InputError(f"{path} {cause}; give the folder that `forecastad train` or `save` wrote.")
    return folder


def read_description(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A model's JSON, without its arrays."""
    file = _locate(path) / DESCRIPTION
    try:
        description = json.loads(file.read_text(encoding="utf-8"))
        is_newer = description["format_version"] > FORMAT_VERSION
        missing = [key for key in _REQUIRED if key not in description]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is damaged ({error}); restore it from a copy or train again.") from error
    if is_newer:
        raise InputError(
            f"{path} has model format {description['format_version']}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade forecastad-jax."
        )
    if missing:
        raise InputError(f"{file} lacks {', '.join(missing)}; restore it from a copy or train again.")
    return description


def read_model(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A model's JSON and its arrays, verified against their checksums."""
    description = read_description(path)
    try:
        return description, _read_arrays(_locate(path) / _ARRAYS, description["arrays"])
    except Exception as error:  # Orbax and TensorStore raise many types, plain Exception among them
        raise InputError(f"{path}: the model's arrays are damaged; restore them from a copy or train again.") from error
