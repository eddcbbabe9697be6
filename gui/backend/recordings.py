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


def _recording(path: str, options: dict[str, Any]) -> dict[str, Any]:
    """Enough of the file's longest trace to plot it."""
    traces, _ = read_recordings(_any_loop(), [Path(path)], Options(**options))
    trace = max(traces, key=len)
    kept = np.arange(0, len(trace), math.ceil(len(trace) / _MOST_POINTS))
    return {"time_s": trace.time_s[kept], "columns": {name: v[kept] for name, v in trace.columns.items()}}


def _suggestion(study: str, path: str, options: dict[str, Any]) -> dict[str, Any]:
    found = suggest(parse_study(study, Path()), [Path(path)], Options(**options))
    # The user has picked the columns, and needs no note on the others.
    notes = [note.replace(path, Path(path).name) for note in found.notes if "--map" not in note]
    return {"report": found.report, "verdict": found.verdict, "notes": notes}


JOBS: dict[str, Callable[..., object]] = {
    "preview": _preview,
    "recording": _recording,
    "suggest": _suggestion,
}
