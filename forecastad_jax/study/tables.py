"""Results as the paper lays them out: per cent, as the mean over seeds with its standard error."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from forecastad_jax.study.measures import monthly_part
from forecastad_jax.study.plan import TEST_SETUPS
from forecastad_jax.study.split import PARTS, Split

_ROW_KEYS = ["training", "method", "features", "rule", "month"]


class Table(NamedTuple):
    """Rows that share their keys, under a title, with a note on how to read them."""

    title: str
    rows: list[dict[str, object]]
    note: str


def split_table(split: Split) -> Table:
    """How many labelled frames each part has."""
    rows: list[dict[str, object]] = []
    for part in filter(split.days.get, PARTS):
        frames = split.frames(part)
        rows.append({"part": part, "days": len(split.days[part])})
        for test, phases in list(TEST_SETUPS.items())[:2]:
            labels = frames.loc[frames["phase"].isin(phases), "label"]
            counts = f"{(labels == 0).sum():,} / {(labels == 1).sum():,}"
            rows[-1][f"{' and '.join(phases)} ({test}): normal / anomalous"] = counts
    note = (
        "Tr#1 trains and sets thresholds on the middle phase, and Tr#2 on all phases. Ts#3 is Ts#1 and Ts#2 together."
    )
    return Table("The split", rows, note)


def result_table(title: str, kind: str, results: pd.DataFrame, split: Split, absent: Sequence[str]) -> Table:
    """One of `plan.TABLES`, from its rows of the results. `absent` names the methods that have none."""
    rows = []
    keys = [key for key in _ROW_KEYS if (results[key] != "").any()]
    for names, group in results.groupby(keys, sort=False) if keys else []:
        cells = {
            f"{metric} {test}": _cell(of_test["value"])
            for metric, of_metric in group.groupby("metric", sort=False)
            for test, of_test in of_metric.groupby("test")
        }
        rows.append(dict(zip(keys, names, strict=True)) | {"seeds": group["seed"].nunique()} | cells)
    subtitle, note = {
        "ranking": ("", "On the test days."),
        "thresholds": (": thresholds", "On the test days, with thresholds from the validation days."),
        "months": (": by month", f"On the {monthly_part(split)} days."),
    }[kind]
    note += " Per cent; the mean over seeds (its standard error)."
    note += " A dash marks too few classes." if results["value"].isna().any() else ""
    note += f" No scores yet for {', '.join(absent)}." if absent else ""
    return Table(title + subtitle, rows, note)


def _cell(values: pd.Series) -> str:
    if values.isna().any():
        return "-"
    return f"{100 * values.mean():.1f}" + (f" ({100 * values.sem():.1f})" if len(values) > 1 else "")


def markdown(tables: Sequence[Table]) -> str:
    """The tables as one page, with the columns lined up for a terminal."""
    blocks = []
    for table in tables:
        grid = (
            [list(table.rows[0]), *([str(cell) for cell in row.values()] for row in table.rows)] if table.rows else []
        )
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        grid[1:1] = [["-" * width for width in widths]] if grid else []
        lines = [f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in grid]
        blocks.append(f"## {table.title}\n\n{''.join(lines)}\n{table.note}\n")
    return "\n".join(blocks)
