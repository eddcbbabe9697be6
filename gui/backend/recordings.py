"""The jobs that setup_worker.py does on a recording. Each takes and returns plain data."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from labtuner.files.imports import Options
from labtuner.files.imports.preview import Preview, preview
from labtuner.loops.suggest.recordings import read_recordings
from labtuner.loops.suggest.suggestion import suggest
from labtuner.study import Study, parse_study

# More than a plot has pixels.
_MOST_POINTS = 4000


def _any_loop() -> Study:
    """A file's columns are read alike for every block."""
    return parse_study("format = 1\n[loop]\n", Path())


def _preview(path: str) -> Preview:
    return preview(_any_loop(), Path(path))


def _recording(paths: list[str], options: dict[str, Any]) -> dict[str, Any]:
    """Enough of the traces to plot them end to end, with NaN between two."""
    traces, _ = read_recordings(_any_loop(), [*map(Path, paths)], Options(**options))
    every = math.ceil(sum(map(len, traces)) / _MOST_POINTS)
    names = dict.fromkeys(name for trace in traces for name in trace.columns)
    time_s, columns, start_s = list[float](), {name: list[float]() for name in names}, 0.0
    for trace in traces:
        kept = trace.time_s[::every] + start_s
        time_s += [*kept, start_s := float(kept[-1])]
        for name, values in columns.items():
            values += [*trace.columns.get(name, np.full(len(trace), math.nan))[::every], math.nan]
    return {"time_s": time_s[:-1], "columns": {name: values[:-1] for name, values in columns.items()}}


def _suggestion(study: str, paths: list[str], options: dict[str, Any]) -> dict[str, Any]:
    found = suggest(parse_study(study, Path()), [*map(Path, paths)], Options(**options))
    # The user has picked the columns, and needs no note on the others.
    notes = [note for note in found.notes if "--map" not in note]
    for path in paths:
        notes = [note.replace(path, Path(path).name) for note in notes]
    return {"report": found.report, "verdict": found.verdict, "notes": notes}


JOBS: dict[str, Callable[..., object]] = {
    "preview": _preview,
    "recording": _recording,
    "suggest": _suggestion,
}
