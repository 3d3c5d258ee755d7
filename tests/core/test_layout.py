"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import forecastad_jax

SOURCE = Path(forecastad_jax.__file__).parent
ABOVE = ["cli", "study", "live", "report", "detectors"]
FORBIDDEN = {
    **dict.fromkeys(["../flows", "../kde"], ("forecastad_jax",)),
    **dict.fromkeys(["training", "nn", "evaluation", "data", "simulate"], tuple(f"forecastad_jax.{x}" for x in ABOVE)),
    "detectors": tuple(f"forecastad_jax.{name}" for name in ABOVE[:-1]),
    **dict.fromkeys(["report", "live"], ("forecastad_jax.cli",)),
}


@pytest.mark.parametrize("package", FORBIDDEN)
def test_a_package_imports_nothing_above_it(package):
    for path in (SOURCE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
                assert not any(name.startswith((*FORBIDDEN[package], "torch")) for name in names), path
