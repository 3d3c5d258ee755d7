"""Imports point one way: between folders, between modules and between methods. Those inside functions count too."""

import ast
import graphlib
from pathlib import Path

import pytest

import forecastad_jax

ROOT = Path(forecastad_jax.__file__).parents[1]
METHODS = "detectors.forecastad detectors.laser detectors.cycles detectors.scalogram detectors.baselines detectors.cvae"

# From the bottom up. A part may import from earlier lines, and not from its own line or a later one. A part is a
# folder without its subfolders, or a single module that stands apart from its folder.
LAYERS = [
    "flows kde errors version atomic",
    "places",
    "data nn",
    "data.formats data.tables data.prepared",
    "data.reading",
    "data.datasets",
    "simulate training evaluation",
    "evaluation.labelling",
    "detectors.arrays",
    "detectors.pooling detectors.precise",
    "detectors.scorer detectors.parts detectors.config detectors.neighbors",
    "detectors.monitoring",
    "detectors",
    "detectors.frames",
    METHODS,
    "experiment report live study",
    "cli",
    "cli.scenarios",
    "forecastad_jax",
]
HEIGHTS = {part: height for height, line in enumerate(LAYERS) for part in line.split()}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for top in ("forecastad_jax", "flows", "kde") for path in (ROOT / top).rglob("*.py")}


def imported(source, package):
    """The modules that the source names. `from a import b` names `a.b` if that is a module, and else `a`."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            anchor = package.rsplit(".", node.level - 1)[0] if node.level else None
            origin = ".".join(filter(None, (anchor, node.module)))
            names |= {name if (name := f"{origin}.{alias.name}") in FILES else origin for alias in node.names}
    return names


def folder_of(module):
    return module_name(FILES[module].parent)


def part_of(module):
    own = module.removeprefix("forecastad_jax.")
    return own if own in HEIGHTS else folder_of(module).removeprefix("forecastad_jax.")


IMPORTS = {module: imported(path.read_text(encoding="utf-8"), folder_of(module)) for module, path in FILES.items()}
EDGES = [(module, target) for module, targets in IMPORTS.items() for target in targets if target in FILES]
CROSSINGS = [(module, target) for module, target in EDGES if part_of(module) != part_of(target)]


def test_every_kind_of_import_is_seen():
    source = "import kde\ndef later():\n    from forecastad_jax.data import dates, X\n    from ..errors import Y"
    expected = {"kde", "forecastad_jax.data.dates", "forecastad_jax.data", "forecastad_jax.errors"}
    assert imported(source, "forecastad_jax.cli") == expected


def test_every_folder_has_a_layer():
    assert set(map(part_of, FILES)) == set(HEIGHTS)


def test_every_import_between_folders_points_down():
    assert not [edge for edge in CROSSINGS if HEIGHTS[part_of(edge[0])] <= HEIGHTS[part_of(edge[1])]]


def test_no_method_imports_another():
    assert not [edge for edge in CROSSINGS if set(map(part_of, edge)) <= set(METHODS.split())]


def test_no_modules_import_each_other_in_a_circle():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_nothing_imports_another_framework():
    frameworks = {"torch", "tensorflow"}
    assert not [module for module, names in IMPORTS.items() if frameworks & {name.split(".")[0] for name in names}]
