"""The manual's examples run, its links lead somewhere, and its results page is the benchmarks' output."""

import contextlib
import io
import re
from pathlib import Path

import pandas as pd
import pytest

from benchmarks import results_page
from forecastad_jax.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, example in enumerate(examples(page), start=1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_exist(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for command, flags in re.findall(r"^(?:\S*/)?forecastad (\w+)([^#|\n]*)", text, re.MULTILINE):
        with pytest.raises(SystemExit), contextlib.redirect_stdout(usage := io.StringIO()):
            main([command, "--help"])
        assert usage.getvalue() and all(flag in usage.getvalue() for flag in re.findall(r"--[a-z-]+", flags)), flags


def test_the_plants_first_weeks_go_as_the_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "plant.md"
    exec(*examples(page), {})
    for command in re.findall(r"^forecastad (.*)", page.read_text(encoding="utf-8"), re.MULTILINE):
        assert main(command.split()) == 0
    second, third = (pd.read_csv(f"week{number}.csv") for number in (2, 3))
    assert (second["status"][-2000:] == "drift").mean() > 0.97 and "flow" in second["reason"].iloc[-1]
    assert second["is_anomaly"][-2000:].all()
    assert set(third.loc[third["time"] < "2025-03-21T09", "status"]) == {"normal"}
    jump = third[third["time"].str.startswith("2025-03-21T09:1")]
    assert set(jump["status"]) == {"fault"} and "pressure" in jump["reason"].iloc[0]


def test_the_results_page_is_current():
    assert results_page.PAGE.read_text(encoding="utf-8") == results_page.render(), "python -m benchmarks.results_page"
