"""Finds the values in a recording that are none: an input card's fault codes, and those marked as bad."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from labtuner.files.imports.headings import normalised
from labtuner.files.imports.table import Table
from labtuner.records import Array
from labtuner.scoring.sensor_faults import FAULT_READINGS
from labtuner.system.plurals import counted

# Many lab loggers write this for "no value".
_NO_VALUE = -9999
# A code may lie this share of the range beyond it, and still be the honest end of a scale.
_ROUNDING = 0.01
_BAD = re.compile(r"bad|uncertain|invalid|false|fault|fail|error|questionable|schlecht")
# OPC's classic quality is a byte whose highest bit is set for a good value.
_GOOD_BYTES = range(128, 256)


def scaled_without_fault_codes(table: Table, name: str, raw: Array) -> Array:
    """Returns a signal's values [rows] times its --scale, with NaN for each fault code.

    A reading may also come upon such a number honestly, but then within its range, or among others like it.
    """
    values = raw * table.scale(name)
    low, high = table.study.signals[name].range
    slack = _ROUNDING * (high - low)
    codes = np.isin(raw.round(4), np.round([*FAULT_READINGS, _NO_VALUE], 4))
    others = raw[np.isfinite(raw) & ~codes]
    if len(others):
        codes &= (raw > others.max() + np.ptp(others)) | (raw < others.min() - np.ptp(others))
        # The range of a loop's PV is not known before the loop has been watched.
        if name not in table.study.outputs or not table.study.designs_experiments:
            codes &= (values < low - slack) | (values > high + slack)
    if codes.any():
        found = " and ".join(f"{code:g}" for code in dict.fromkeys(raw[codes].tolist()))
        count = counted(int(codes.sum()), "fault code")
        table.notes.append(f"{table.sheet.name}: {name} has {count} ({found}), taken as gaps.")
    return np.where(codes, np.nan, values)


def marked_bad(marks: Sequence[str], heading: str) -> NDArray[np.bool_]:
    """Returns which of the marks [rows] in a column of qualities say that the value is not good."""
    counts = Counter(marks)
    numbers = {mark: _whole_number(mark) for mark in counts}
    usual = numbers[counts.most_common(1)[0][0]] if counts else None

    def is_bad(mark: str) -> bool:
        number = numbers[mark]
        if number is None:
            return bool(_BAD.search(normalised(mark)))
        if usual in _GOOD_BYTES:
            return number not in _GOOD_BYTES
        if "valid" in normalised(heading):
            return number == 0
        # Some historians write 0 for good, and others 1. Most values are good.
        return usual in (0, 1) and number != usual

    bad = {mark: is_bad(mark) for mark in counts}
    return np.array([bad[mark] for mark in marks], bool)


def _whole_number(text: str) -> int | None:
    try:
        return int(text.strip(), 0)
    except ValueError:
        return None
