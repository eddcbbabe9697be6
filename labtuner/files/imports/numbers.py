"""Numbers as people write them, with either decimal mark."""

import math
import re
import unicodedata

DECIMAL_MARKS = {".": "point", ",": "comma"}
# A judgement: no time or parameter is this large, and smaller numbers can be squared without overflow.
LARGEST_VALUE = 1e100
# Numbers within this relative difference count as the same.
# A spreadsheet that saves a file again keeps 15 digits at best, and often 9.
RELATIVE_TOLERANCE = 1e-8

# What spreadsheets, historians and labs put where there is no value.
_MISSING_VALUES = {
    *("", "-", "--", "---", "?", "???", "nan", "na", "n/a", "#n/a", "#nv", "null", "none"),
    *("#div/0!", "#value!", "#num!", "#ref!", "#name?"),
    *("bad", "bad input", "bad data", "no data", "i/o timeout", "comm fail", "scan off", "shutdown"),
    *("pending", "waiting", "tbd", "not measured", "—"),
}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# Fortran, and simulators that were written in it, may put a D before the exponent.
_TO_PLAIN = {".": str.maketrans("d", "e", ", '’"), ",": str.maketrans(",d", ".e", ". '’")}


def is_missing(text: str) -> bool:
    """Whether the text is one of the usual ways to write that there is no value."""
    return text.strip().lower().replace("–", "-") in _MISSING_VALUES


def nearly_equal(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=RELATIVE_TOLERANCE)


def is_copy_of(copy: float, original: float) -> bool:
    """Whether a number is the other as a spreadsheet saves it, which gives a small one only six digits."""
    return nearly_equal(copy, original) or any(float(f"{original:.{n}g}") == copy for n in range(6, 10))


def parse_number(text: str, mark: str, unit: str = "") -> float | None:
    """Reads `text` with the decimal mark `mark`. The number may be followed by `unit`.

    Returns NaN for a missing value, and None if the text is not a number with this mark.
    """
    text = unicodedata.normalize("NFKC", text).strip()
    text = text.removesuffix(unicodedata.normalize("NFKC", unit)).rstrip().lower()
    text = text.replace("−", "-").replace("–", "-")
    if _PATTERNS[mark].fullmatch(text):
        return float(text.translate(_TO_PLAIN[mark]))
    if is_missing(text):
        return math.nan
    return float(text) if text in ("inf", "+inf", "-inf", "infinity", "-infinity") else None
