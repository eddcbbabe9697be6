"""The tables of the export as NumPy arrays, for pandas and for MATLAB."""

from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtuner.files.exports import tables as as_rows
from labtuner.files.exports.contents import Contents
from labtuner.log import Log

Columns = dict[str, NDArray[Any]]

# Rows become arrays a block at a time, which keeps memory small. The size is a judgement.
_ROWS_AT_ONCE = 50_000


def tables(log: Log) -> dict[str, Columns]:
    """Returns each table of the export by its name, as arrays [rows] by heading."""
    return {table.name: columns_of(table) for table in as_rows.tables(Contents.read(log))}


def columns_of(table: as_rows.Table) -> Columns:
    """Text is an array of objects. A column of numbers or booleans that has gaps is float, with NaN there."""
    pieces: list[list[NDArray[Any]]] = [[] for _ in table.header]
    rows = iter(table.rows)
    while block := list(islice(rows, _ROWS_AT_ONCE)):
        for piece, values in zip(pieces, zip(*block, strict=True), strict=True):
            piece.append(_column(values))
    whole = [np.concatenate(piece or [np.empty(0)]) for piece in pieces]
    return dict(zip(table.header, whole, strict=True))


def _column(values: tuple[as_rows.Value, ...]) -> NDArray[Any]:
    kinds = set(map(type, values))
    if str in kinds:
        return np.array(["" if value is None else str(value) for value in values], object)
    return np.array(values, bool if kinds == {bool} else np.int64 if kinds == {int} else float)
