"""Dates and clock times, to seconds from the first."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxident.errors import InputError
from jaxident.readers.options import CLOCK_ORDERS, DATE_ORDERS, option
from jaxident.readers.source import Lines, Values

_DAY = 86_400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}-\d\d|\d{8}(?=[T _]\d\d:)"
    rf"|\d\d?\.?[- ]{_MONTH}[- ,]+(?:\d{{4}}|\d\d)|{_MONTH} +\d\d?,? \d{{4}}"
)
_STAMP = re.compile(
    r"(?P<minus>-(?=\d+:))?(?:(?P<days>\d{1,5}) days?,? )?"
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})?"
    r"(?:(?(date)(?:T|_|,?[\s\xa0]+))(?P<first>\d{1,4}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d|60))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{3}))?[\s\xa0\u202f]?(?P<half>[ap])?(?(half)\.?m\.?)"
    r"\s?(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")


def match_stamp(text: str) -> re.Match[str] | None:
    match = _STAMP.fullmatch(text) if 3 < len(text) < 80 else None
    return match if match and (match["date"] or match["first"]) else None


def is_date_then_clock(left: str, right: str) -> bool:
    date, clock = match_stamp(left), match_stamp(right)
    return bool(date and clock and not date["first"] and not clock["date"])


def elapsed(texts: Sequence[str], lines: Lines, order: str | None) -> tuple[Values, Lines]:
    """Seconds since the earliest stamp, and the rows at which a new day was assumed.

    An empty text is a missing time. Durations that go below zero keep their own zero.
    """
    midnights = np.zeros(0, np.intp)
    first = next((text for text in texts if text), "")
    if _ISO.match(first) and (seconds := _elapsed_iso(texts)) is not None:
        return seconds, midnights
    rows, dates, clocks = [], [], []
    for row, text in enumerate(texts):
        if not text:
            continue
        match = match_stamp(text)
        if not match or (dates and bool(match["date"]) != bool(dates[0])):
            raise InputError(
                f"line {lines[row]} holds {text[:60]!r}, which is not a time like {first!r}. "
                f"Correct it, or mark it as missing with {option('missing')}."
            )
        rows.append(row)
        dates.append(match["date"])
        whole, fraction = _clock(match, order)
        clocks.append((-whole, -fraction) if match["minus"] else (whole, fraction))
    seconds = np.full(len(texts), np.nan)
    if rows:
        whole, fraction = np.array(clocks).T
        if any(text.startswith("-") for text in texts):
            seconds[rows] = whole + fraction
            return seconds, midnights
        if dates[0]:
            whole = _with_dates(dates, whole, order)
        else:
            whole, wraps = _unwrapped(whole, first, order)
            midnights = np.array(rows)[wraps]
        earliest = np.argmin(whole - whole[0] + fraction)
        seconds[rows] = (whole - whole[earliest]) + (fraction - fraction[earliest])
    return seconds, midnights


def _elapsed_iso(texts: Sequence[str]) -> Values | None:
    import pandas as pd

    try:
        stamps = pd.DatetimeIndex(pd.to_datetime(list(texts), format="ISO8601", utc=True))
        return np.asarray((stamps - stamps.min()) / pd.Timedelta(seconds=1), float)
    except (ValueError, OverflowError):
        return None


def _counts_minutes(match: re.Match[str], order: str | None) -> bool:
    """Whether a clock time is minutes and seconds, as spreadsheets shorten them."""
    if match["third"] or match["date"] or match["half"]:
        return False
    if not match["fraction"] and order not in CLOCK_ORDERS:
        raise InputError(
            f"{match[0]!r} may be hours and minutes or minutes and seconds. Say which by giving "
            f"hm or ms to {option('dates')}."
        )
    return order != "hm"


def _clock(match: re.Match[str], order: str | None) -> tuple[int, float]:
    """Whole seconds and their fraction, kept apart so that no digit is lost."""
    if not match["first"]:
        return 0, 0.0
    first, second = int(match["first"]), int(match["second"])
    fraction = float(f"0.{match['fraction'] or match['milli'] or 0}")
    if _counts_minutes(match, order):
        return 60 * first + second, fraction
    if match["half"]:
        first = first % 12 + 12 * (match["half"] in "pP")
    whole = 3600 * first + 60 * second + int(match["third"] or 0)
    whole += _DAY * int(match["days"] or 0)
    if zone := match["zone"]:
        minutes = int(zone[-2:]) if len(zone) > 3 else 0
        whole -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * minutes)
    return whole, fraction if match["third"] else 60 * fraction


def _unwrapped(whole: Values, first: str, order: str | None) -> tuple[Values, Lines]:
    """A clock without a date starts again at midnight, or on the hour if it shows no hours."""
    match = match_stamp(first)
    period = 3600 if match and _counts_minutes(match, order) else _DAY
    steps = np.diff(whole, prepend=whole[0])
    way = -1 if np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0) + 1 else 1
    wraps = (-period <= way * steps) & (way * steps < -0.75 * period)
    return whole + way * period * np.cumsum(wraps), np.flatnonzero(wraps)


def _with_dates(dates: list[str], clock: Values, order: str | None) -> Values:
    """Try each order of day, month and year. It matters only where the results differ."""
    readings: dict[str, Values] = {}
    distinct = dict.fromkeys(dates)
    # Nobody writes the month first with points.
    usual = ("dmy",) if re.fullmatch(r"\d\d?\.\d\d?\.\d+", dates[0]) else DATE_ORDERS
    refused = dates[0]
    for candidate in (order,) if order in DATE_ORDERS else usual:
        days = {date: _day(date, candidate) for date in distinct}
        if None in days.values():
            refused = next(date for date, day in days.items() if day is None)
            continue
        seconds = np.array([days[date] for date in dates], float) * _DAY + clock
        readings[candidate] = seconds - seconds[0]
    if not readings:
        raise InputError(
            f"the dates, such as {refused!r}, fit no one order of day, month and year. Correct "
            f"them, or give the order with {option('dates')}."
        )
    rising = {name: each for name, each in readings.items() if (np.diff(each) >= 0).all()}
    falling = {name: each for name, each in readings.items() if (np.diff(each) <= 0).all()}
    first, *others = (likely := rising or falling or readings).values()
    if any(not np.array_equal(first, other) for other in others):
        raise InputError(
            f"the dates from {dates[0]!r} to {dates[-1]!r} do not show which number is the day "
            f"and which the month. Give {' or '.join(likely)} to {option('dates')}."
        )
    return first


def _day(date: str, order: str) -> int | None:
    parts = re.findall(r"\d+", date)
    if name := re.search(r"[a-z]{3}", date.lower()):
        parts, order = [*parts, str(_MONTHS.index(name[0]) + 1)], "dym"
    elif len(parts) == 1:
        parts, order = [date[:4], date[4:6], date[6:]], "ymd"
    elif len(parts[0]) == 4:
        parts, order = [*parts, "1"][:3], "ymd"
    fields = dict(zip(order, parts, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        return datetime.date(year, int(fields["m"]), int(fields["d"])).toordinal()
    except (ValueError, OverflowError):
        return None
