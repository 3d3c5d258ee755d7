"""Which of a table's columns are the measurements."""

import re
from dataclasses import replace

import numpy as np

from forecastad_jax.data.channels import plain_name
from forecastad_jax.data.notes import Caution, counted, some
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.data.recording import Recording
from forecastad_jax.data.tables.table import Table
from forecastad_jax.errors import InputError

_LABEL = re.compile(r"labels?|(?:is)?anomal(?:y|ous)|anomalylabel|changepoint|is(?:fault|faulty|outlier)|groundtruth")
_LABEL_IF_BINARY = re.compile(r"target|class|fault|faulty|failure|outlier|attack")
_COUNTER = re.compile(r"unnamed:\d+|index|idx|id|row|no\.?|nr\.?|#|sample|frame|cycle|record|step")
_TAG = re.compile(r"(?:tag|sensor|channel|signal|variable|metric|point)(?:name|id)?|name")


def to_recording(table: Table, options: ReadOptions, source: str) -> Recording:
    """The chosen columns, or else all numbers but times, labels and row counters, as (rows, channels)."""
    table = _one_column_a_tag(table)
    names, notes = choose_channels(table, options)
    for name in names:
        if name in table.unreadable:
            if options.missing == "keep":
                raise InputError(
                    f"{table.unreadable[name]}; correct it, or pass --missing drop or --missing interpolate to count "
                    "such cells as missing."
                )
            notes.append(Caution(f"{table.unreadable[name]}; such cells count as missing."))
    values, times = np.stack([table.columns[name] for name in names], axis=1), table.times
    if times is not None and not (timed := np.isfinite(times)).all():
        first = table.place(int(np.argmin(timed)))
        if options.missing != "drop":
            raise InputError(f"{first} has no time; fill it in, or pass --missing drop or --time-column none.")
        values, times = values[timed], times[timed]
        notes.append(Caution(f"Dropped {counted(int(np.sum(~timed)), 'row')} without a time, first {first}."))
    is_named = table.has_header and names != [str(position) for position in range(len(names))]  # as pandas numbers them
    return Recording(values, times, source, tuple(names) if is_named else None, notes=(*table.notes, *notes))


def choose_channels(table: Table, options: ReadOptions) -> tuple[list[str], list[str]]:
    """The channels' names, and notes on the columns left out."""
    if options.columns:
        names = [table.require(column) for column in options.columns]
        if texts := [name for name in names if table.columns[name].dtype.kind != "f"]:
            raise InputError(f"column {texts[0]!r} holds no numbers ({table.columns[texts[0]][0]!r}); choose another.")
        return names, []
    roles: dict[str, list[str]] = {}
    for name in table.columns:
        if name not in table.time_columns:
            roles.setdefault(_role(table, name), []).append(name)
    names = roles.pop("channel", [])
    if not names:
        raise InputError(
            f"it has no column of measurements, only {some([repr(name) for name in table.columns])}; check "
            "--separator, or name one with --columns."
        )
    return names, [
        (Caution if role == "empty" else str)(f"Left out as {role}: {some(others)}.") for role, others in roles.items()
    ]


def _role(table: Table, name: str) -> str:
    column, plain = table.columns[name], plain_name(name)
    if _LABEL.fullmatch(plain):
        return "labels"
    if column.dtype.kind != "f":
        return "empty" if column.dtype == object and not any(column) else "text"
    if _LABEL_IF_BINARY.fullmatch(plain) and np.isin(column[np.isfinite(column)], (0, 1)).all():
        return "labels"
    if _COUNTER.fullmatch(plain) and len(table.columns) > 1 and np.all(column == np.round(column)):
        steps = np.diff(column)
        if plain.startswith("unnamed") or np.all(steps > 0) or np.all(steps < 0):
            return "a row counter"
    return "channel"


def _one_column_a_tag(table: Table) -> Table:
    """Spread a historian's rows of time, tag and value, which would otherwise read as one jumbled channel."""
    tags = [
        name for name, column in table.columns.items() if _TAG.fullmatch(plain_name(name)) and column.dtype == object
    ]
    value = table.find("value")
    if not tags or value is None or table.times is None or table.columns[value].dtype == object:
        return table
    if value in table.unreadable or not np.isfinite(table.times).all():
        cause = table.unreadable.get(value) or f"{table.place(int(np.argmin(np.isfinite(table.times))))} has no time"
        raise InputError(f"{cause}; correct it.")
    names, columns = np.unique(table.columns[tags[0]].astype(str), return_inverse=True)
    times, rows = np.unique(table.times, return_inverse=True)
    if len(names) * len(times) > 1000 * len(rows):
        raise InputError(f"the tags in {tags[0]!r} share almost no times; export them at common times.")
    values = np.full((len(names), len(times)), np.nan)
    values[columns, rows] = table.columns[value]
    if len(clash := np.flatnonzero(np.abs(values[columns, rows] - table.columns[value]) > 0)):
        raise InputError(
            f"{table.place(int(clash[0]))}: tag {str(names[columns[clash[0]]])!r} has two values at this time; remove "
            "one, or pass --timezone if the clocks went back."
        )
    note = f"Each of the {counted(len(names), 'tag')} in {tags[0]!r} became a channel, and each time a row."
    spread = dict(zip(names.tolist(), values, strict=True))
    return replace(table, columns=spread, times=times, time_columns=(), unreadable={}, notes=(*table.notes, note))
