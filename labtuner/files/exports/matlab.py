"""A MATLAB file of version 5: each table is a struct of columns, ready for `struct2table`."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from labtuner.files.exports.arrays import columns_of
from labtuner.files.exports.contents import GENERATOR, Contents
from labtuner.files.exports.destination import first_bytes
from labtuner.files.exports.tables import Table, tables

# The first 116 bytes of a MAT-file are free text.
_DESCRIPTION = f"MATLAB 5.0 MAT-file, written by {GENERATOR}".encode().ljust(116)
# MATLAB's limit on the length of a name (namelengthmax).
_LONGEST_FIELD = 63


def write(contents: Contents, path: Path) -> None:
    metadata = contents.metadata()
    variables = {table.name: _struct(table) for table in tables(contents)}
    variables |= {name: _as_matlab(metadata[name]) for name in ("summary", "versions")}
    with path.open("wb") as file:
        savemat(file, variables | {"study": contents.study.text}, long_field_names=True, oned_as="column")
        file.seek(0)
        file.write(_DESCRIPTION)


def is_unedited_export(path: Path) -> bool:
    return first_bytes(path).startswith(_DESCRIPTION)


def _struct(table: Table) -> dict[str, Any]:
    """Text becomes a cell array and booleans a logical one. The rest is double, with NaN where empty."""
    return _fields(
        {
            name: (values.astype(float) if values.dtype.kind == "i" else values).reshape(-1, 1)
            for name, values in columns_of(table).items()
        }
    )


def _as_matlab(value: Any) -> Any:
    if isinstance(value, dict):
        return _fields({key: _as_matlab(each) for key, each in value.items()})
    if isinstance(value, list | tuple):
        items = [_as_matlab(each) for each in value]
        return np.array(items, float if all(isinstance(each, float) for each in items) else object)
    if isinstance(value, str):
        return str(value)
    return value if isinstance(value, bool) else math.nan if value is None else float(value)


def _fields(values: dict[str, Any]) -> dict[str, Any]:
    """Shortens each name that is too long for MATLAB, and ends it in its position to keep it unique."""
    return {
        name if len(name) <= _LONGEST_FIELD else f"{name[: _LONGEST_FIELD - 5]}__{position:03}": value
        for position, (name, value) in enumerate(values.items(), 1)
    }
