"""What a column's name says: its unit, and whether it means time."""

import re
import unicodedata
from functools import lru_cache

_TIMES = {
    "ps": (1e-12, "picosecond"),
    "ns": (1e-9, "nsec nanosecond"),
    "µs": (1e-6, "us μs usec μsec micros microsecond"),
    "ms": (1e-3, "msec millis millisec millisecond мс"),
    "s": (1.0, "sec second sek sekunde sekunden seconde segundo с 秒"),
    "min": (60.0, "minute minuten"),
    "h": (3600.0, "hr hour stunden"),
    "d": (86400.0, "day tage jour día"),
    "yr": (365.25 * 86400, "year jahr jahre année año"),
}
SECONDS = {unit: seconds for unit, (seconds, _) in _TIMES.items()}
_TIME_SPELLINGS = {
    spelling: unit for unit, (_, others) in _TIMES.items() for spelling in (unit, *others.split())
}

_SYMBOL = r"[pnuµμmcdhkKMG]?(?:m|g|s|A|K|V|W|N|J|C|F|H|T|Pa|Hz|Ω|[Oo]hm|rad|bar|mol|M|[lL]|Nm|Sa?)"
_WORD = (
    r"(?i:(?:milli|micro|kilo|centi)?(?:volt|amp|ampere|met(?:er|re)|newton|watt|radian|degree)s?"
    r"|deg|deg ?[cf]|celsius|kelvin|rpm|psi|ppm|db|counts?|px|pixels?|a\.u\.|min|sec|h|ft|in"
    r"|lb[sf]?|oz|mph|km/h|torr|mmhg|atm|lux|lx|m?ah|k?wh)"
    r"|°[CF]?|%"
)
_FACTOR = rf"(?:{_WORD}|{_SYMBOL})(?:\^?-?[1-4]|[²³])?"
_UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:[/*·]{_FACTOR}){{0,3}}")
_BRACKETED = re.compile(r"(.*?)\s*[(\[{<]([^\[\]{}]*)[)\]}>]")
_UNIT_WITHIN = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]([ _:,][^(\[]+)")
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_RUN = re.compile(
    r"[\s_,:(\[-]*(?<![^\W_])"
    r"((?:run|trial|data ?set|rep(?:licate)?|lauf|messung|versuch)[\s_]*#?\d+"
    r"|latest(?=:))[\s_,:)\]-]*",
    re.IGNORECASE,
)
_SET_APART = (re.compile(r"(.+?)\s+/\s+(.+)"), re.compile(r"(.+?)\s+in\s+(\S+)"))
_ATTACHED = (re.compile(r"(.+?)\s*[/,]\s*(.+)"), re.compile(r"(.+)[_ ]((?<=_).|s|..+)"))

_TIME_WORDS = frozenset(
    {"time", "times", "timestamp", "datetime", "elapsed", "zeit", "uhrzeit", "temps", "tiempo"}
    | {"tempo", "tijd", "tid", "czas", "čas", "время", "时间", "時間", "시간"}
)
_AXIS_NAMES = frozenset({"t", "x-axis", "x value", "date", "tout", "tvec", "tt"})


def time_unit(text: str) -> str | None:
    """The usual symbol of a unit of time, however it is spelled."""
    folded = text.strip().rstrip(".").casefold()
    singular = folded.removesuffix("s") if len(folded) > 2 else folded
    return _TIME_SPELLINGS.get(folded) or _TIME_SPELLINGS.get(singular)


def is_unit(text: str) -> bool:
    return len(text) < 24 and bool(time_unit(text) or _UNIT.fullmatch(text))


@lru_cache(maxsize=2**12)
def split_unit(label: str) -> tuple[str, str]:
    """`x (m)`, `x [m]`, `x / m`, `x in m`, `x, m` and `x_m` all give `("x", "m")`.

    A unit in brackets may also stand within the name, as in `x (m) left`.
    """
    if len(label) > 200:
        return label, ""
    plain = label.translate(_WIDE_BRACKETS)
    if (within := _UNIT_WITHIN.fullmatch(plain)) and is_unit(within[2].strip()):
        return within[1] + within[3], within[2].strip()
    for pattern in (_BRACKETED, *_SET_APART, *_ATTACHED):
        match = pattern.fullmatch(plain)
        if match and (pattern not in _ATTACHED or is_unit(match[2])):
            return match[1], match[2].strip()
    return label, ""


def split_run(label: str) -> tuple[str, str]:
    """`x (m) Run #2` and `Run 2: x (m)` give `x (m)` and the run's name."""
    match = _RUN.search(label) if len(label) <= 200 else None
    rest = f"{label[: match.start()]} {label[match.end() :]}".strip() if match else ""
    return (rest, fold(match[1])) if match and rest else (label, "")


@lru_cache(maxsize=2**12)
def fold(name: str) -> str:
    """A name without what people vary freely: letter case, spacing and Unicode form."""
    return re.sub(r"[\s_\u200b]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


@lru_cache(maxsize=2**12)
def time_rank(label: str) -> int | None:
    """How surely a label means time, with 0 the surest, or `None` if it does not."""
    bare, unit = split_unit(split_run(label)[0])
    words = re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare)))
    if bare == "t":
        return 0
    if fold(bare) in _TIME_WORDS:
        return 1
    numbered = re.fullmatch(r"t[ ._]?\d+", bare)
    if numbered or _TIME_WORDS.intersection(words) or (len(bare) > 1 and time_unit(bare)):
        return 2
    return 3 if fold(bare) in _AXIS_NAMES or time_unit(unit) else None


def names_time(label: str) -> bool:
    return time_rank(label) in (0, 1) or fold(label) in _AXIS_NAMES
