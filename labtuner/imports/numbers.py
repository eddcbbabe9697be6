"""Numbers as people write them, with either decimal mark."""

import math
import re
import unicodedata

MARKS = {".": "point", ",": "comma"}

# What spreadsheets and historians put where there is no value.
_GAPS = {
    *("", "-", "--", "---", "?", "???", "nan", "na", "n/a", "#n/a", "#nv", "null", "none"),
    *("bad", "bad input", "bad data", "no data", "i/o timeout", "comm fail", "scan off", "shutdown"),
}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def number(text: str, mark: str, unit: str = "") -> float | None:
    """NaN for a gap, and None for what is no number with this decimal mark. Its unit may follow it."""
    text = unicodedata.normalize("NFKC", text).strip()
    text = text.removesuffix(unicodedata.normalize("NFKC", unit)).rstrip().lower()
    text = text.replace("−", "-").replace("–", "-")
    if _PATTERNS[mark].fullmatch(text):
        return float(text.translate(_TO_PLAIN[mark]))
    if text in _GAPS:
        return math.nan
    return float(text) if text in ("inf", "+inf", "-inf", "infinity", "-infinity") else None
