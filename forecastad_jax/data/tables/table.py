"""A table with every column understood, before any is chosen as a channel."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float64

from forecastad_jax.data import dates
from forecastad_jax.data.channels import find_name, plain_name
from forecastad_jax.data.notes import Caution
from forecastad_jax.data.options import ReadOptions, is_off
from forecastad_jax.data.tables import cells as spelling
from forecastad_jax.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd

_TIME_NAME = re.compile(
    r"(?:(?:unix|epoch|utc|local|elapsed|sample)?(?:timestamps?|datetime|date/time|times?|timevalues|epoch)(?:utc)?"
    r"|elapsed|ts|(?P<date>date|datum|fecha)|zeit|zeitstempel|uhrzeit|temps|tiempo|(?P<short>t))"
    r"[\[(/]?(?P<unit>ms|us|μs|ns|s|sec|seconds|min|h|utc)?[\])]?"
)
_UNITS = {"μs": "us", "sec": "s", "seconds": "s", "utc": None}


@dataclass
class Table:
    """Columns in file order: numbers as float64 with NaN for gaps, and anything else as text.

    Attributes:
        columns: By name; without a header the names are "0", "1" and so on.
        has_header: Whether the names are the file's.
        place: Names a row, as its line where there is one.
        times: Seconds for each row, NaN where its cell is empty, if the table has a time column.
        time_columns: The one or two columns that gave the times.
        unreadable: For each column of numbers that also holds other text, a message on its first such cell.
        notes: What was assumed or passed over.
    """

    columns: dict[str, np.ndarray]
    has_header: bool
    place: Callable[[int], str]
    times: Float64[np.ndarray, " rows"] | None = None
    time_columns: tuple[str, ...] = ()
    unreadable: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def cells(self) -> "pd.DataFrame":
        """Every column, as a data frame."""
        import pandas as pd

        return pd.DataFrame(self.columns)

    def find(self, name: str) -> str | None:
        """The column of this name, whatever its letter case and spacing."""
        names = list(self.columns)
        position = find_name(name, names)
        return None if position is None else names[position]

    def require(self, column: str | int) -> str:
        """The column of this name, or at this position counted from 0."""
        names = list(self.columns)
        if isinstance(column, str) and (name := self.find(column)) is not None:
            return name
        if not re.fullmatch(r"-?\d+", str(column)):
            if not self.has_header:
                raise InputError(f"it has no header, so no column {column!r}; give a position, counted from 0.")
            raise unknown("column", column, names)
        if not -len(names) <= int(column) < len(names):
            raise InputError(f"there is no column {column}: it has {len(names)}, counted from 0.")
        return names[int(column)]


def build_table(
    columns: Sequence[Sequence[str] | np.ndarray],
    names: Sequence[str] | None,
    options: ReadOptions,
    place: Callable[[int], str] = lambda row: f"row {row}",
    separator: str | None = None,
    notes: Sequence[str] = (),
) -> Table:
    """Understand columns, each given as text cells or as an array of numbers or dates."""
    labels = _distinct(names) if names is not None else [str(position) for position in range(len(columns))]
    table = Table({}, names is not None, place, notes=tuple(notes))
    if names is not None and (twice := [name for name, count in Counter(names).items() if name and count > 1]):
        table.notes += (Caution(f"Several columns are called {twice[0]!r}; they were numbered in order."),)
    written = dict(zip(labels, columns, strict=True))
    parsed: dict[str, list[spelling.Number | None]] = {}
    for name, column in written.items():
        plain = column if isinstance(column, np.ndarray) else _quickly(column, options)
        if plain is None and not _are_dates(column):
            parsed[name] = list(map(spelling.parse_number, column))
        table.columns[name] = np.array(column, object) if plain is None else plain
    shown = {mark for numbers in parsed.values() for mark in spelling.marks_shown(numbers)}
    for name, column in written.items():
        if isinstance(column, np.ndarray) or table.columns[name].dtype == object:
            continue
        if _shows_mark(column):
            shown |= {mark for mark in ".," if mark in "".join(column)}
        elif re.search("[.,]", "".join(column)):
            parsed[name] = list(map(spelling.parse_number, column))
    for name, numbers in parsed.items():
        _read_numbers(table, name, list(written[name]), numbers, shown, options, separator)
    _read_times(table, options)
    return table


def _distinct(names: Sequence[str]) -> list[str]:
    result: dict[str, None] = {}
    for position, name in enumerate(names):
        name = candidate = " ".join(name.split()) or f"Unnamed: {position}"
        copy = 1
        while candidate in result:
            copy += 1
            candidate = f"{name} ({copy})"
        result[candidate] = None
    return list(result)


def _quickly(cells: Sequence[str], options: ReadOptions) -> np.ndarray | None:
    """A column of numbers that have at most one kind of mark, and no gaps but empty cells."""
    joined = "\n".join(cells)
    mark = "," if "," in joined else "."
    if (mark == "," and "." in joined) or (mark in joined and options.decimal not in (None, mark)):
        return None
    if mark == ",":
        cells = [cell.replace(",", ".") for cell in cells]
    if not any(cells):
        return None
    return spelling.plain_numbers([cell or "nan" for cell in cells] if "" in cells else cells)


def _shows_mark(cells: Sequence[str]) -> bool:
    """Whether a mark stands where no thousands mark can."""
    return any(re.search(r"[.,](?!\d{3}$)|^[+-]?(?:0?|\d{4,})[.,]", cell) for cell in cells)


def _are_dates(cells: Sequence[Any] | np.ndarray) -> bool:
    sample = [cell for cell in cells[:: max(1, len(cells) // 20)] if not spelling.is_missing(cell)]
    return 2 * sum(spelling.parse_number(cell) is None and dates.is_date(cell) for cell in sample) > len(sample)


def _read_numbers(
    table: Table,
    name: str,
    cells: list[str],
    numbers: list[spelling.Number | None],
    shown: set[str],
    options: ReadOptions,
    separator: str | None,
) -> None:
    """Make the column numeric if at least half of what it holds is."""
    units = Counter(number.unit for number in numbers if number and number.unit)
    unit = units.most_common(1)[0][0] if units else ""
    numbers = [number if number and number.unit in ("", unit) else None for number in numbers]
    words = sum(number is None and not spelling.is_missing(cell) for cell, number in zip(cells, numbers, strict=True))
    if words > sum(number is not None for number in numbers) or (table.has_header and not any(cells)):
        return

    def place(row: int) -> str:
        return f"{table.place(row)}, column {name!r}"

    mark = options.decimal or spelling.settle_mark(cells, numbers, shown, separator, place)
    values = np.full(len(cells), np.nan)
    for row, number in enumerate(numbers):
        if number and (mark in number.readings or not options.decimal):
            values[row] = number.readings.get(mark, next(iter(number.readings.values())))
        elif not spelling.is_missing(cells[row]):
            table.unreadable.setdefault(name, f"{place(row)}: {cells[row]!r} is not a number")
    table.columns[name] = values


def _read_times(table: Table, options: ReadOptions) -> None:
    if is_off(options.time_column):
        return
    chosen = _time_columns(table) if options.time_column is None else [table.require(options.time_column)]
    if not chosen:
        return
    column = table.columns[chosen[0]]
    if chosen[0] in table.unreadable:
        raise InputError(f"{table.unreadable[chosen[0]]}; correct it, or pass --time-column none.")
    if column.dtype == object:
        clocks = [name for name, other in table.columns.items() if _holds(other, dates.is_clock)]
        if clocks and clocks[0] != chosen[0] and _holds(column, _is_day):
            chosen.append(clocks[0])
        parts = zip(*(table.columns[name] for name in chosen), strict=True)
        texts = ["" if any(map(spelling.is_missing, part)) else _joined(*part) for part in parts]
        times = dates.from_text(texts, options, table.place)
    elif column.dtype.kind == "f":
        times = dates.from_numbers(column, options, _unit_of(chosen[0], column))
    else:
        times = dates.from_array(column, options, table.place)
    table.time_columns = tuple(chosen)
    if np.isfinite(times.seconds).any():
        table.times, table.notes = times.seconds, table.notes + times.notes


def _is_day(cell: str) -> bool:
    return not dates.is_clock(cell) and ":" not in cell.removesuffix("00:00:00")


def _joined(day: str, clock: str | None = None) -> str:
    return day if clock is None else f"{day.removesuffix('00:00:00').rstrip('T ')} {clock}"


def _holds(column: np.ndarray, test: Callable[[str], bool]) -> bool:
    sample = [cell for cell in column[:: max(1, len(column) // 20)] if cell] if column.dtype == object else []
    return bool(sample) and all(map(test, sample))


def _time_columns(table: Table) -> list[str]:
    """The first column of dates, or else of numbers that its name or its values show to be times."""
    dated = [
        name
        for name, column in table.columns.items()
        if column.dtype.kind in "Mm" or (column.dtype == object and _are_dates(column))
    ]
    if dated:
        ranks = {
            name: (_holds(table.columns[name], dates.is_clock), not _TIME_NAME.fullmatch(plain_name(name)))
            for name in dated
        }
        return [min(dated, key=ranks.__getitem__)]
    for position, (name, column) in enumerate(table.columns.items()):
        match = _TIME_NAME.fullmatch(plain_name(name)) if table.has_header else None
        if column.dtype == object:
            if match and not match["short"]:  # unreadable, and the message will say where
                return [name]
            continue
        rises = position == 0 and bool(np.all(np.diff(column) > 0))
        if match and not (match["short"] or plain_name(name) == "ts"):
            return [name]
        is_epoch = len(column) > 2 and any(1e9 <= column[0] / scale < 2.2e9 for scale in (1, 1e3))
        if rises and (match or (is_epoch and not table.has_header)):
            return [name]
    return []


def _unit_of(name: str, column: Float64[np.ndarray, " rows"]) -> str | None:
    """The unit in a time column's name, or Excel's days, which show as whole seconds written to many decimals."""
    match = _TIME_NAME.fullmatch(plain_name(name))
    if match and _UNITS.get(match["unit"], match["unit"]):
        return _UNITS.get(match["unit"], match["unit"])
    known = column[np.isfinite(column)]
    if not dates.may_be_excel_days(known):
        return None
    are_seconds = np.allclose(known * dates.DAY, np.round(known * dates.DAY), rtol=0, atol=0.05)
    is_date = "dat" in plain_name(name) or (are_seconds and not np.allclose(known, known.round(4), rtol=0, atol=1e-9))
    return "excel" if is_date else None
