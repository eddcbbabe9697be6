"""Reads a table's time column as seconds: from numbers, times of day, or dates in the usual spellings."""

import re
from datetime import date
from functools import lru_cache

import numpy as np

from labtuner.files.imports.cells import is_stamp, unit_after, usual_stamp
from labtuner.files.imports.headings import DATE, FINE_TIME, SECONDS_IN, TIME, normalised
from labtuner.files.imports.numbers import DECIMAL_MARKS, LARGEST_VALUE, parse_number
from labtuner.files.imports.table import Table
from labtuner.records import Array

_DAY_S = 86_400
# Numbers with no unit are seconds only if their spacing is within this factor of the study's sample time.
# A judgement: well below the 60 that lies between seconds and minutes.
_SPACING_FACTOR = 20
# A spreadsheet counts days from 1900, which makes these the years 1982 to 2091.
_SERIAL_DAYS = (30_000, 70_000)
# Unix counts seconds from 1970, which makes these the years 2001 to 2096. Loggers also count thousandths,
# millionths and billionths of them.
_UNIX_SECONDS = (1e9, 4e9)
_UNIX_UNITS_S = (1e-3, 1e-6, 1e-9)
# WinCC's column Time_ms counts millionths of a day.
_MILLIONTH_DAY_S = _DAY_S / 1e6
# No spelling of a date and time is this long, and the limit keeps the pattern below from being slow.
_LONGEST_STAMP = 100

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?:(?P<date>.*?\w)\.?(?:t|,? |_|-(?=\d+:\d+:)))?"
    r"(?P<hour>\d+):(?P<minute>[0-5]?\d)(?::(?P<second>[0-5]?\d))?(?P<fraction>[.,]\d+|[;: ]\d{3}\b)?"
    r" ?(?P<half>[ap])?(?:(?<=[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.ASCII,
)


# A duration of IEC 61131-3, such as T#1m30s, and one of pandas or Python, such as "1 day, 0:00:02".
_IEC_DURATION = re.compile(r"l?t(?:ime)?#((?:[\d.]+(?:d|h|ms|us|ns|m|s)_?)+)")
_IEC_UNITS_S = SECONDS_IN | {"m": 60.0, "ns": 1e-9}
_DAYS = re.compile(r"(\d+) days?")


def has_times(table: Table) -> bool:
    """Whether the table's rows can be given times. A loop has no sample time by which to count steps."""
    counts_steps = "step" in table and not table.study.designs_experiments
    return TIME in table or DATE in table or counts_steps or table.options.period_s is not None


def row_times_s(table: Table) -> Array:
    """Returns each row's time [rows] in seconds. The origin is arbitrary, but the same for all rows."""
    if TIME not in table and DATE not in table:
        steps = (
            _numbers_without_gaps(table, "step") if "step" in table else np.arange(len(table), dtype=float)
        )
        return steps * (table.options.period_s or table.study.experiment.sample_time_s)
    name = TIME if TIME in table else DATE
    texts = table.texts(name)
    if not is_stamp(texts[0].strip()) and (
        isinstance(table.cells(name)[0], float)
        or any(parse_number(texts[0], mark, unit_after(texts[0])) is not None for mark in DECIMAL_MARKS)
    ):
        return _from_numbers(table, name)
    if name == TIME and DATE in table and re.match(r"\s*\d+:", texts[0]):
        days = [day.removesuffix("T00:00:00") for day in table.texts(DATE)]
        texts = [f"{day} {text}" for day, text in zip(days, texts, strict=True)]
    texts = [usual_stamp(normalised(text[:_LONGEST_STAMP])) for text in texts]
    if _IEC_DURATION.fullmatch(texts[0]):
        return np.array([_duration_s(table, name, row, text) for row, text in enumerate(texts)])
    time_s = _from_stamps(table, name, [text.rpartition("#")[2] for text in texts])
    return _refined(table, time_s) if FINE_TIME in table else time_s


def _duration_s(table: Table, name: str, row: int, text: str) -> float:
    parts = re.findall(r"(\d+\.?\d*)([a-z]+)", text.partition("#")[2])
    if not _IEC_DURATION.fullmatch(text):
        raise table.error(row, f"'{text}' is no duration; write it like T#1m30s", name)
    return sum(float(number) * _IEC_UNITS_S[unit] for number, unit in parts)


def _refined(table: Table, time_s: Array) -> Array:
    """Returns the times of day with the digits that a second column adds, if that column fits them."""
    texts = table.texts(FINE_TIME)
    fine = np.array([parse_number(text.replace(",", "."), ".") for text in texts], float)
    if not table.units[FINE_TIME] and np.all((fine >= 0) & (fine < 1000)):
        return np.asarray(time_s + fine / 1000)
    step_s = 60 if np.all(time_s % 60 == 0) else 1
    for unit_s in (SECONDS_IN.get(table.units[FINE_TIME], 1e-3), _MILLIONTH_DAY_S):
        elapsed_s = np.round((fine - fine[0]) * unit_s, 3)
        if np.all(np.abs(elapsed_s - time_s) <= step_s):
            return np.asarray(elapsed_s)
    return time_s


def _numbers_without_gaps(table: Table, name: str) -> Array:
    values = table.numbers(name)
    for row in np.flatnonzero(~(np.abs(values) < LARGEST_VALUE))[:1]:
        raise table.error(row, "the time is missing; fill it in or remove the row", name)
    return values


def _from_numbers(table: Table, name: str) -> Array:
    values, unit = _numbers_without_gaps(table, name), normalised(table.units[name])
    unit = unit if unit in SECONDS_IN else table.options.time_unit or ""
    if unit:
        return values * SECONDS_IN[unit]
    for unit_s in _UNIX_UNITS_S:
        if _UNIX_SECONDS[0] < values.min() * unit_s <= values.max() * unit_s < _UNIX_SECONDS[1]:
            table.notes.append(f"{table.sheet.name}: the times were read as {unit_s:g} s each, from 1970.")
            return np.asarray(np.round((values - values[0]) * unit_s, 6))
    steps = np.abs(np.diff(values))
    spacing = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    expected_s = table.study.experiment.sample_time_s
    like_dates = _SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1] and spacing < expected_s
    # A loop whose experiments labtuner designs has no sample time to compare with.
    any_spacing = table.study.designs_experiments and not like_dates
    if not spacing or any_spacing or expected_s / _SPACING_FACTOR <= spacing <= expected_s * _SPACING_FACTOR:
        table.notes.append(f"{table.sheet.name}: the times were read as seconds; --time-unit says otherwise.")
        return values
    if like_dates:
        table.notes.append(f"{table.sheet.name}: the times were read as a spreadsheet's dates.")
        return np.asarray(np.round((values - values[0]) * _DAY_S, 3))
    problem = (
        f"the unit of the times is ambiguous: they are {spacing:g} apart, and the study samples every "
        f"{expected_s:g} s; give --time-unit ms, s, min, h or d"
    )
    raise table.error(0, problem, name)


def _from_stamps(table: Table, name: str, texts: list[str]) -> Array:
    dates, clock, zoned = [], [], []
    for row, text in enumerate(texts):
        # Excel writes midnight as the date alone.
        stamp = _STAMP.fullmatch(text) or _STAMP.fullmatch(f"{text} 0:00")
        if stamp is None or (
            (stamp["date"] or stamp["half"]) and int(stamp["hour"]) > (12 if stamp["half"] else 24)
        ):
            raise table.error(row, f"'{text}' is no time; write it like 2025-03-31 14:05:00", name)
        dates.append(stamp["date"] or "")
        zoned.append(bool(stamp["utc"] or stamp["sign"]))
        if (bool(dates[-1]), zoned[-1]) != (bool(dates[0]), zoned[0]):
            problem = (
                f"of '{text}' and '{texts[0]}' above, only one has a date or a time zone; write all alike"
            )
            raise table.error(row, problem, name)
        clock.append(_clock_s(table, name, row, stamp))
    clock_s = np.array(clock)
    if not dates[0]:
        # A time of day that falls by over half a day has passed midnight.
        days = np.r_[0, np.cumsum(np.diff(clock_s) < -_DAY_S / 2)] if clock_s.max() < _DAY_S else 0
    else:
        days = _days(table, name if DATE not in table else DATE, dates)
    return np.asarray(np.round(days * _DAY_S + clock_s - clock_s[0], 6))


def _clock_s(table: Table, name: str, row: int, stamp: re.Match[str]) -> float:
    """Returns the seconds since midnight, in UTC if the time stamp has a zone."""
    hour, minute = int(stamp["hour"]), int(stamp["minute"])
    fraction = float(f"0.{(stamp['fraction'] or '.')[1:]}")
    if stamp["second"] is None and not stamp["date"] and not stamp["half"]:
        unit = "min" if stamp["fraction"] else table.options.time_unit
        if unit not in ("min", "h"):
            problem = f"'{stamp[0]}' is ambiguous; give --time-unit h for hh:mm, or --time-unit min for mm:ss"
            raise table.error(row, problem, name)
        return (hour + minute / 60) * SECONDS_IN[unit] + fraction
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"] == "p")
    zone_s = 3600 * int(stamp["zone_hour"] or 0) + 60 * int(stamp["zone_minute"] or 0)
    local_s = 3600 * hour + 60 * minute + int(stamp["second"] or 0) + fraction
    return local_s + (zone_s if stamp["sign"] == "-" else -zone_s)


def _days(table: Table, name: str, dates: list[str]) -> Array:
    """Returns the days [rows] since the first date.

    Only differences matter, so 01/02 is ambiguous only if they depend on whether the day comes first.
    """
    orders = (True, False) if table.options.day_first is None else (table.options.day_first,)
    readings = [[_day_number(text, day_first) for text in dates] for day_first in orders]
    valid: list[Array] = [
        np.array(reading, float) - (reading[0] or 0) for reading in readings if None not in reading
    ]
    if not valid:
        row = max(reading.index(None) for reading in readings)
        raise table.error(
            row, f"'{dates[row]}' is no date, or not in the others' order; write 2025-03-31", name
        )
    # Dates with points, such as 01.02.2025, put the day first.
    if table.options.day_first is None and re.fullmatch(r"\d+\. ?\d+\. ?\d+", dates[0]):
        return valid[0]
    for row in np.flatnonzero(valid[0] != valid[-1])[:1]:
        raise table.error(
            row, f"the date '{dates[row]}' is ambiguous; give --day-first or --month-first", name
        )
    return valid[0]


@lru_cache(maxsize=1024)
def _day_number(text: str, day_first: bool) -> int | None:
    """Returns the date as a count of days, or None if the text is not a date."""
    if days := _DAYS.fullmatch(text):
        return int(days[1])
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text)
    match re.findall(r"[0-9]+|[a-z]+", text):
        case [year, month, day] if len(year) == 4 and year.isdigit():
            pass
        case [day, month, year] if month.isalpha() or (day_first and day.isdigit()):
            pass
        case [month, day, year]:
            pass
        case _:
            return None
    try:
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return date(int(year) + 2000 * (len(year) == 2), month_number, int(day)).toordinal()
    except (ValueError, OverflowError):
        return None
