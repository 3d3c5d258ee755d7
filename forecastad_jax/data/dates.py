"""Dates as people and machines write them, to seconds since 1970."""

import calendar
import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from forecastad_jax.data.notes import Caution, counted
from forecastad_jax.data.options import ReadOptions
from forecastad_jax.errors import InputError

DAY = 86400
SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_EXCEL_1970 = 25569
_EPOCH = datetime.datetime(1970, 1, 1)

# How the names of the months begin in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    "jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott", "nov", "dec|dez|déc|dic",
)  # fmt: skip
# Only abbreviations with one meaning: CST, IST and BST each name several zones.
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3,
    "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]*"
_ENDING = r"(?:st|nd|rd|th)?"
_GAP = r"(?:[-/.:年月]\s?|\.?,?\s+(?:de\s)?|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?|(?=\s?[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?|uhr)?\s*(?P<zone>z|[a-z]{3,4})?\s*(?P<offset>[+-]\d\d?(?::?\d\d)?)?"
)
_DATE = re.compile(
    rf"(?:(?!{_MONTH})[^\W\d]{{2,10}}\.?,?\s+)?(?P<a>\d{{4}}|\d\d?|{_MONTH}){_ENDING}(?P<gap>{_GAP})"
    rf"(?P<b>\d\d?|{_MONTH}){_ENDING}{_GAP}(?P<c>\d{{4}}|\d\d?)[.日]?(?:(?:t|[\s,_:-]+(?:at\s)?){_CLOCK})?"
)
_CLOCK_ALONE = re.compile(rf"(?=\d\d?:){_CLOCK}")
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:[t_ -]?(\d\d):?(\d\d):?(\d\d)?|$)")
_YEAR_LAST = re.compile(r"^(\w+ \w+ +\d\d?) (\d\d:\d\d:\d\d(?: \w+)?) (\d{4})$")  # as C's ctime prints


class Times(NamedTuple):
    """Seconds, NaN where there is none, and what was assumed to get them."""

    seconds: Float64[np.ndarray, " items"]
    notes: tuple[str, ...] = ()


def _match(text: str) -> re.Match[str] | None:
    text = " ".join(text.lower().split())
    if match := _CLOCK_ALONE.fullmatch(text) or _DATE.fullmatch(text):
        return match
    text = _COMPACT.sub(lambda m: f"{m[1]}-{m[2]}-{m[3]} {m[4] or '00'}:{m[5] or '00'}:{m[6] or '00'}", text)
    return _DATE.fullmatch(_YEAR_LAST.sub(r"\1 \3 \2", text))


def is_date(text: str) -> bool:
    """Whether the text is spelled like a date, a time of day or both."""
    return len(text) < 64 and _match(text) is not None


def is_clock(text: str) -> bool:
    """Whether the text is a time of day with no date."""
    return _CLOCK_ALONE.fullmatch(text.lower()) is not None


def format_time(seconds: float) -> str:
    """A date in UTC where the number is large enough to be one, and elapsed seconds otherwise."""
    if not 1e8 <= seconds < 1e11:
        return f"{seconds:.10g} s"
    moment = _EPOCH + datetime.timedelta(milliseconds=round(seconds * 1000))
    return f"{moment.isoformat(' ', 'milliseconds' if moment.microsecond else 'seconds')} UTC"


def from_text(texts: Sequence[str], options: ReadOptions, place: Callable[[int], str]) -> Times:
    """Read a column of dates, in the order they were written. Empty texts give NaN; `place` names a position."""
    wall, offsets = np.full((2, len(texts)), np.nan)
    days: dict[tuple[str, ...], list[int]] = {}
    for position, text in enumerate(texts):
        if not text:
            continue
        try:
            if (match := _match(text)) is None:
                raise ValueError
            wall[position], offsets[position] = _time_of_day(match), _offset(match, options)
        except ValueError as error:
            advice = error if isinstance(error, InputError) else "correct it, or pass --time-column none."
            raise InputError(f"{place(position)}: {text!r} cannot be read as a time; {advice}") from None
        days.setdefault(match.group("a", "gap", "b", "c") if match.re is _DATE else (), []).append(position)
    if () in days:
        if len(days) > 1:
            raise InputError(f"{place(days[()][0])}: {texts[days[()][0]]!r} has no date, unlike the others; add it.")
        known = np.isfinite(wall)
        wall[known] += DAY * np.cumsum(np.diff(wall[known], prepend=0) < -DAY / 2)
        return Times(wall, ("The times have no date, and count from the first day's midnight.",))
    dates = _calendar_days(list(days), options, lambda day: f"{place(days[day][0])}: {texts[days[day][0]]!r}")
    for positions, date in zip(days.values(), dates, strict=True):
        wall[positions] += date * DAY
    unzoned = np.isfinite(wall) & np.isnan(offsets)
    local = from_wall_clock(wall[unzoned], options)
    seconds = wall - offsets
    seconds[unzoned] = local.seconds
    return Times(seconds, local.notes)


def _time_of_day(match: re.Match[str]) -> float:
    hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
    if hour > (12 if match["half"] else 24) or minute > 59 or second > 60:
        raise ValueError
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    return 3600 * hour + 60 * minute + second + float(f"0.{match['fraction'] or 0}")


def _offset(match: re.Match[str], options: ReadOptions) -> float:
    """Seconds east of UTC, or NaN where the text does not say."""
    if offset := match["offset"]:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
        return (3600 * int(hours) + 60 * int(minutes)) * (-1 if offset[0] == "-" else 1)
    if match["zone"] and match["zone"] not in _ZONE_HOURS and not options.timezone:
        raise InputError(f"{match['zone'].upper()} does not name one time zone, so pass --timezone.")
    return 3600 * _ZONE_HOURS.get(match["zone"], np.nan)


def _calendar_days(
    days: list[tuple[str, ...]], options: ReadOptions, quote: Callable[[tuple[str, ...]], str]
) -> list[int]:
    """Days since 1970, by the one order of day, month and year that suits them all."""
    readings = {
        order: [_calendar_day(day, order, is_forced=bool(options.date_order)) for day in days]
        for order in ([options.date_order] if options.date_order else ["dmy", "mdy"])
    }
    whole = [[date for date in reading if date is not None] for reading in readings.values() if None not in reading]
    if not whole:
        best = min(readings.values(), key=lambda reading: reading.count(None))
        raise InputError(
            f"{quote(days[best.index(None)])} is no date, or is written in another order than the others; "
            "correct it, or check --date-order."
        )
    for day, one, other in zip(days, whole[0], whole[-1], strict=True):
        if one != other:
            raise InputError(
                f"{quote(day)} can be read with the day or the month first; pass --date-order dmy or --date-order mdy."
            )
    return whole[0]


def _calendar_day(day: tuple[str, ...], order: str, is_forced: bool) -> int | None:
    a, gap, b, c = day
    if len(a) == 4 and a.isdigit():
        order = "ymd"
    elif not a.isdigit():
        order = "mdy"
    elif (not b.isdigit() and order != "ymd") or (gap.startswith(".") and not is_forced):
        order = "dmy"  # no country writes dots with the month first
    elif len(c) < 4 and gap == "-" and not is_forced and order == "mdy":
        order = "ymd" if int(b) <= 12 else order  # 24-01-02 may well have the year first
    parts = dict(zip(order, (a, b, c), strict=True))
    month = next((n for n, names in enumerate(_MONTHS, 1) if re.match(names, parts["m"])), parts["m"])
    try:
        year = int(parts["y"])
        year += 0 if year >= 100 else 1900 if year >= 70 else 2000
        return (datetime.datetime(year, int(month), int(parts["d"])) - _EPOCH).days
    except ValueError:
        return None


def from_wall_clock(wall: Float64[np.ndarray, " items"], options: ReadOptions) -> Times:
    """True times from a local clock's readings, which come in the order they were written."""
    known = np.isfinite(wall)
    if not known.any():
        return Times(wall)
    if options.timezone is None:
        return Times(wall, ("The times name no zone and were read as UTC; --timezone gives theirs.",))
    quarters, which = np.unique(wall[known] // 900, return_inverse=True)  # clocks change on a quarter of an hour
    moments, zone = [_EPOCH + datetime.timedelta(seconds=900 * quarter) for quarter in quarters], options.zone
    before, after = np.zeros((2, len(wall)))
    for fold, offsets in enumerate((before, after)):
        shifts = [zone.utcoffset(moment.replace(fold=fold)) or datetime.timedelta() for moment in moments]
        offsets[known] = np.array([shift.total_seconds() for shift in shifts])[which]
    seconds, notes = wall - before, []
    twice = np.flatnonzero(before > after)
    if int(np.sum(np.diff(wall) < 0)) > max(1, int(np.sum(np.diff(wall) > 0))):  # newest first
        twice = twice[::-1]
    for night in np.unique((wall[twice] + DAY / 2) // DAY):
        hour = twice[(wall[twice] + DAY / 2) // DAY == night]
        steps = np.diff(wall[hour])
        turns = np.flatnonzero(steps < 0 if steps.any() else steps == 0)
        when = format_time(seconds[hour[0]])
        if len(turns) == 1:
            second_pass = hour[turns[0] + 1 :]
            seconds[second_pass] = wall[second_pass] - after[second_pass]
            notes.append(f"The clocks went back after {when}; the repeated hour was told apart by its order.")
        else:
            notes.append(Caution(f"The clocks went back after {when}; times of the repeated hour count as its first."))
    if skipped := int(np.sum(before < after)):
        notes.append(
            Caution(
                f"The hour that {options.timezone} skips in spring holds {counted(skipped, 'time')}; if this clock "
                "ignores summer time, give --timezone as an offset, such as UTC+01:00."
            )
        )
    return Times(seconds, tuple(notes))


def from_numbers(numbers: Float64[np.ndarray, " items"], options: ReadOptions, unit: str | None = None) -> Times:
    """Read numbers in the unit that the user or the file gives, or else in the one that makes them recent dates."""
    unit = options.time_unit or unit
    known = numbers[np.isfinite(numbers)]
    if unit is None and len(known):
        if (digits := _as_digits_of_dates(numbers)) is not None:
            return from_wall_clock(digits, options)
        size = np.median(np.abs(known))
        unit = "ns" if size >= 1e17 else "us" if size >= 1e14 else "ms" if size >= 1e11 else None
    if unit == "excel":
        local = from_wall_clock(np.round((numbers - _EXCEL_1970) * DAY, 3), options)
        return Times(local.seconds, ("The times were read as Excel's day numbers.", *local.notes))
    if unit in (None, "s"):
        return Times(numbers)
    scale = SECONDS_IN[str(unit)]
    seconds = numbers * scale if scale > 1 else numbers / round(1 / scale)  # dividing keeps whole seconds whole
    return Times(seconds, (f"The times were read in {unit}.",))


def may_be_excel_days(numbers: Float64[np.ndarray, " items"]) -> bool:
    """Whether the numbers, as Excel's days, all lie in the years 1970 to 2099."""
    return bool(len(numbers) and numbers.min() >= _EXCEL_1970 and numbers.max() <= 73050)


def _as_digits_of_dates(numbers: Float64[np.ndarray, " items"]) -> Float64[np.ndarray, " items"] | None:
    """Numbers such as 20240102 and 20240102030405, if all of them are."""
    for scale in (1, 10**4, 10**6):
        if np.all((numbers >= 19700101 * scale) & (numbers < 21000000 * scale) & (numbers == np.round(numbers))):
            texts = (f"{number:.0f}".ljust(14, "0") for number in numbers)
            try:
                moments = [datetime.datetime.fromisoformat(f"{text[:8]}T{text[8:]}") for text in texts]
            except ValueError:
                return None
            return np.array([calendar.timegm(moment.timetuple()) for moment in moments], np.float64)
    return None


def from_array(array: np.ndarray, options: ReadOptions, place: Callable[[int], str]) -> Times:
    """Read an array of numbers, NumPy dates or text."""
    if array.dtype.kind == "M":
        return from_wall_clock((array - np.datetime64(0, "s")) / np.timedelta64(1, "s"), options)
    if array.dtype.kind == "m":
        return Times(array / np.timedelta64(1, "s"))
    try:
        numbers = array.astype(np.float64)
    except (ValueError, TypeError):
        return from_text([item.decode() if isinstance(item, bytes) else str(item) for item in array], options, place)
    return from_numbers(numbers, options)
