"""Finding the table in a sheet: past titles and empty rows, with or without a header, and before any footer."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from forecastad_jax.data.notes import counted, some
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.tables.cells import is_missing, is_text, is_value
from forecastad_jax.errors import InputError

_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 32
_UNIT = re.compile(r"|[\[(].*[\])]|.?[%°].?|-|deg ?\w|[mkµu]?(?:s|m|g|a|v|w|pa|bar|hz|nm)|psi|rpm|sec|\w{1,3}/\w{1,3}")
_SUMMARY = re.compile(r"(?:grand )?totals?|sum|summe|gesamt|average|avg|mean|min(?:imum)?|max(?:imum)?|count")

Row = tuple[int, list[str]]


class Grid(NamedTuple):
    """Rows of equal length, the line on which each stood, and the header's names if there is one."""

    rows: list[list[str]]
    lines: list[int]
    names: list[str] | None
    notes: tuple[str, ...]


def find_grid(numbered: Iterable[Row], options: ReadOptions, ends_cleanly: bool = True) -> Grid:
    """The table among a sheet's rows. `ends_cleanly` is False if the last line has no line end."""
    rows = list(numbered)
    has_one_column = all(len(cells) <= 1 for _, cells in rows)
    rows = [(line, cells) for line, cells in rows if any(cells) or (has_one_column and cells == [""])]
    if not any(any(cells) for _, cells in rows):
        raise InputError("it is empty; export it again.")
    sample = [cells for _, cells in rows[:_SAMPLE_ROWS]]
    lower = [cells for cells in sample[len(sample) // 2 :] if not _is_summary(cells)]
    body = [cells for cells in lower if any(map(is_value, cells))][:15] or sample[-1:]
    width = Counter(map(len, body)).most_common(1)[0][0]
    valued = [
        column
        for column in range(min(width, _SAMPLE_COLUMNS))
        if _is_valued([cells[column] for cells in body if column < len(cells)])
    ]
    start = _first_data_row(sample, valued, width)
    heading = _heading_row(sample, start, valued, width, body, options)
    names = None if heading is None else [sample[heading][0].lstrip("#").strip(), *sample[heading][1:]]
    if heading is not None:
        if options.header is None and _may_be_mistyped(sample[heading], valued, body):
            raise InputError(
                f"line {rows[heading][0]} may be the header, or numbers with a typing error; correct it, or pass "
                "--header."
            )
        start = heading + 1
        while start < len(sample) and _is_subheading(sample[start], valued, sample[heading]):
            start += 1
    else:  # a first row with gaps or a typing error is still data
        while start and len(sample[start - 1]) == width and not _is_title(sample[start - 1], valued):
            start -= 1
    passed = [line for position, (line, _) in enumerate(rows[:start]) if position != heading]
    end = len(rows)
    while end > start + 1 and _is_footer(rows[end - 1][1], valued):
        end -= 1
    kept, header = [], None if heading is None else sample[heading]
    for line, cells in rows[start:end]:
        if cells == header or (cells[0].startswith("#") and not is_missing(cells[0]) and 0 in valued):
            passed.append(line)
        else:
            kept.append((line, cells))
    passed += [line for line, _ in rows[end:]]
    if not kept:
        raise InputError("it has a header and no rows; export it again.")
    notes = [f"Passed over line {some(passed)}: a title, units, a comment or a footer."] if passed else []
    if gaps := has_one_column and kept[-1][0] - kept[0][0] + 1 - len(kept):
        notes.append(f"Passed over {counted(gaps, 'empty line')}; write NaN for a missing value.")
    grid, names = _rectangle(kept, names, width, ends_cleanly or end < len(rows))
    return Grid(grid, [line for line, _ in kept], names, tuple(notes))


def _is_valued(cells: Sequence[str]) -> bool:
    return sum(map(is_value, cells)) > sum(map(is_text, cells))


def _count(cells: Sequence[str], valued: Sequence[int]) -> tuple[int, int]:
    """How many values and how many texts a row has where values belong."""
    present = [cells[column] for column in valued if column < len(cells)]
    return sum(map(is_value, present)), sum(map(is_text, present))


def _first_data_row(sample: list[list[str]], valued: Sequence[int], width: int) -> int:
    for position, cells in enumerate(sample):
        values, texts = _count(cells, valued)
        if 2 * values > len(valued) and not texts and 2 * len(cells) > width:
            return position
    return min(1, len(sample) - 1)


def _is_title(cells: Sequence[str], valued: Sequence[int]) -> bool:
    values, texts = _count(cells, valued)
    return texts > 0 and (values <= texts or not cells[-1])


def _heading_row(
    sample: list[list[str]], start: int, valued: Sequence[int], width: int, body: list[list[str]], options: ReadOptions
) -> int | None:
    """The row above the data that names most columns; the lowest of equals, since titles come first."""
    if options.header is False:
        return None
    if not valued:
        return next((position for position, cells in enumerate(sample) if len(cells) >= width), 0)
    candidates = []
    for position, cells in enumerate(sample[:start]):
        values, texts = _count(cells, valued)
        names = [cell for cell in cells if cell]
        if len(cells) >= width - 1 and (2 * len(names) > min(width, len(valued)) or width == 1) and texts:
            is_named = texts > values or _are_numbered(cells, body) or (texts == values and not is_value(cells[0]))
            is_repeated = any(cells[column] == row[column] != "" for row in body for column in _texts(cells, row))
            if is_named and not is_repeated:
                candidates.append((not values, not are_units(cells), min(len(set(names)), width), position))
    if candidates:
        return max(candidates)[-1]
    if start and _names_split_numbers(sample[start - 1], body, width):
        return start - 1
    first = [cell for cell in sample[start] if cell]
    counts_columns = len(first) > 1 and first in ([str(n + base) for n in range(len(first))] for base in (0, 1))
    if options.header or (counts_columns and start + 1 < len(sample) and _are_numbered(sample[start], body)):
        return start
    return None


def _names_split_numbers(cells: Sequence[str], body: list[list[str]], width: int) -> bool:
    """Whether the row is a header that looks too short only because decimal commas have split the numbers below."""
    has_points = any(re.fullmatch(r"[+-]?\d*[.,]\d+", cell) for row in body for cell in row)
    return 1 < len(cells) < width <= 2 * len(cells) and all(map(is_text, cells)) and not has_points


def _may_be_mistyped(cells: Sequence[str], valued: Sequence[int], body: list[list[str]]) -> bool:
    if len(cells) == 1:
        return bool(re.search(r"(?:^|\s)[+-]?\d+[.,]\d+(?:\s|$)", cells[0]))
    values, texts = _count(cells, valued)
    return values == texts > 0 and bool(re.search(r"\d", cells[0])) and not _are_numbered(cells, body)


def _texts(cells: Sequence[str], other: Sequence[str]) -> list[int]:
    return [column for column in range(min(len(cells), len(other), _SAMPLE_COLUMNS)) if is_text(cells[column])]


def _are_numbered(cells: Sequence[str], body: list[list[str]]) -> bool:
    """Whether the row's numbers name columns: all whole and different, above numbers that are not whole."""
    columns = [column for column, cell in enumerate(cells) if is_value(cell)]
    below = [row[column] for row in body for column in columns if column < len(row)]
    are_whole = all(cells[column].isdecimal() for column in columns)
    are_distinct = len({cells[column] for column in columns}) == len(columns)
    return are_whole and are_distinct and 2 * sum(bool(re.search("[.,]", cell)) for cell in below) > len(below)


def are_units(cells: Sequence[str]) -> bool:
    """Whether the row looks like the units of a header above it."""
    return 2 * sum(bool(_UNIT.fullmatch(cell.lower())) for cell in cells) > len(cells) or any(
        re.fullmatch(r"\[.*\]|°.", cell) for cell in cells
    )


def _is_subheading(cells: Sequence[str], valued: Sequence[int], heading: Sequence[str]) -> bool:
    values, texts = _count(cells, valued)
    is_rule = all(re.fullmatch(r"[-=]{3,}" if len(cells) == 1 else r"[-=]*", cell) for cell in cells)
    has_unit = any(re.fullmatch(r"\[.*\]|\(\D*\)", cell) for cell in cells)
    return is_rule or (not values and (has_unit or (texts > 0 and (len(heading) > 1 or are_units(cells)))))


def _is_summary(cells: Sequence[str]) -> bool:
    return bool(_SUMMARY.fullmatch(next(filter(None, cells), "").lower().rstrip(":")))


def _is_footer(cells: Sequence[str], valued: Sequence[int]) -> bool:
    values, texts = _count(cells, valued)
    first = next((cell for cell in cells if cell), "")
    if _is_summary(cells) and (texts or not cells[0] or re.search("total|sum|gesamt", first.lower())):
        return True
    is_prose = is_text(first) and bool(re.search(r"[^\d\s.,:/+-]{3}", first)) and (len(valued) > 1 or " " in first)
    return bool(valued) and not values and is_prose and sum(map(bool, cells)) == 1


def _rectangle(
    kept: list[Row], names: list[str] | None, width: int, ends_cleanly: bool
) -> tuple[list[list[str]], list[str] | None]:
    """Rows of one length, without the empty columns that margins and trailing separators make."""
    if names is not None and len(names) == width - 1 and all(cells[-1] for _, cells in kept):
        labels = [cells[0] for _, cells in kept]
        if labels == [str(n + 1) for n in range(len(kept))]:  # R writes no name above its row numbers
            names = ["", *names]
    named = None if names is None else max(column for column, name in enumerate(names) if name) + 1
    if named is None:
        while width > 1 and not any(len(cells) >= width and cells[width - 1] for _, cells in kept):
            width -= 1
    expected = width if names is None else len(names)
    for line, cells in kept:
        if len(cells) == expected:
            continue
        is_cut = line == kept[-1][0] and len(kept) > 1 and len(cells) < min(width, named or width)
        if is_cut and (names is None or not ends_cleanly):
            raise InputError(
                f"line {line}, the last, has {len(cells)} of {expected} cells, so the file looks truncated; copy it "
                "again, or remove that line."
            )
        if any(cells[expected:]) or (names is None and len(cells) < expected):
            raise InputError(
                f"line {line} has {counted(len(cells), 'cell')} where {expected} are expected; correct it, or pass "
                "--separator or --no-header. Decimal commas need quotes or another separator, and unequal cycles a "
                "file each."
            )
        cells[:] = cells[:expected] + [""] * (expected - len(cells))
    rows = [cells for _, cells in kept]
    used = [c for c in range(expected) if (names and names[c]) or any(cells[c] for cells in rows)]
    if names is None and used:
        used = list(range(used[0], used[-1] + 1))
    if len(used) == expected:
        return rows, names
    return [[cells[column] for column in used] for cells in rows], names and [names[column] for column in used]
