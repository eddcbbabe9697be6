"""Text files that are no table as they stand: a CODESYS trace, and what a serial monitor prints."""

import re
from collections.abc import Iterable, Iterator, Sequence

from labtuner.files.imports.cells import Row

# "PV:21.5" or "PV = 21.5", as a microcontroller prints for the Arduino plotter.
_LABELLED = re.compile(r"([^\W\d][\w.]{0,60}(?: ?\([^()]{0,20}\))?) ?[:=] *(-?\d+(?:\.\d+)?|nan)(?![\d:/-])")
# The Arduino serial monitor can put the time of day before each line.
_MONITOR_STAMP = re.compile(r"^(\d\d:\d\d:\d\d\.\d+) -> ", re.MULTILINE)
# CODESYS states the unit of its times in one bit of `Flags`. Seen in saved traces, and not in its manual.
_MICROSECONDS_FLAG = 32


def logger_rows(top: Sequence[str], lines: Iterable[str]) -> Iterator[Row] | None:
    """Returns the file's `lines` as a table with a header, or None if their `top` is none of these."""
    if top and top[0].startswith("[key];"):
        return _codesys_rows(lines)
    labelled = [found for line in top if (found := _LABELLED.findall(line))]
    names = [name for found in labelled for name, _ in found]
    # A title may hold "Kp = 2" too, but it does not repeat it.
    repeated = [name for name in dict.fromkeys(names) if names.count(name) > len(top) / 2]
    if len(repeated) > 1:
        return _labelled_rows(lines, repeated)
    if sum(bool(_MONITOR_STAMP.match(line)) for line in top) > len(top) / 2:
        return _stamped_rows(lines)
    return None


def _codesys_rows(lines: Iterable[str]) -> Iterator[Row]:
    """Each variable has a block of lines "; time; value"."""
    unit, variable = "ms", None
    for number, line in enumerate(lines, 1):
        key, _, rest = (part.strip() for part in line.partition(";"))
        if key == "Flags" and rest.isdecimal() and int(rest) & _MICROSECONDS_FLAG:
            unit = "us"
        elif re.fullmatch(r"\d+\.Variable", key):
            if variable is None:
                yield number, ["tag", f"time ({unit})", "value"]
            variable = rest
        elif variable and rest and not key:
            yield number, [variable, *rest.split(";", 1)]


def _labelled_rows(lines: Iterable[str], names: list[str]) -> Iterator[Row]:
    yield 1, ["", *names]
    for number, line in enumerate(lines, 1):
        values, stamp = dict(_LABELLED.findall(line)), _MONITOR_STAMP.match(line)
        if values.keys() & names:
            yield number, [stamp[1] if stamp else "", *(values.get(name, "") for name in names)]


def _stamped_rows(lines: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if stamp := _MONITOR_STAMP.match(line):
            cells = re.split(r"\s*[,;\t]\s*|\s+", line[stamp.end() :].strip())
            yield number, ["" if cells[0][:1].isalpha() else stamp[1], *cells]
