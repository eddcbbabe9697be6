"""Reads a loop's recordings from files, and takes out the readings that cannot be true."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from labtuner.errors import InputError
from labtuner.files.imports import Options
from labtuner.files.imports.sources import SourceReader
from labtuner.records import Array, Trace
from labtuner.study import Study
from labtuner.study.loop_defaults import DISTURBANCE, UNBOUNDED, WORKING_SETPOINT
from labtuner.study.sections import Signal

# The numbers below are judgements.
# A spike lasts less than half of this many samples. It leaves the readings around it by this share of PV's
# range, plus this many times the usual change between two samples.
_SPIKE_WINDOW = 7
_SPIKE_SHARE, _SPIKE_CHANGES = 0.25, 8.0
# A transmitter's fault code lies this many times the range of all other readings beyond them.
_FAULT_DISTANCE = 3.0


def read_recordings(study: Study, paths: Sequence[Path], options: Options) -> tuple[list[Trace], list[str]]:
    """The traces that have PV and OP, and notes for the user on how they were read."""
    assert study.loop is not None
    # These may have no tag, and still be in the historian.
    optional = {
        "OP": Signal(range=study.loop.op_range, input=True),
        WORKING_SETPOINT: Signal(range=(-UNBOUNDED, UNBOUNDED)),
        DISTURBANCE: Signal(range=(-UNBOUNDED, UNBOUNDED)),
    }
    signals = study.signals | {name: each for name, each in optional.items() if name not in study.signals}
    study = study.model_copy(update={"signals": signals})
    reader = SourceReader(study, None, replace(options, as_recordings=True))
    recordings = [each for source in reader.read(paths) for each in source.recordings]
    traces, notes, lacks = [], list(dict.fromkeys(reader.notes)), []
    for source, trace in recordings:
        if missing := [name for name in ("PV", "OP") if name not in trace.columns]:
            lacks.append(
                f"{source}: it has no column for {missing[0]}; name one with --map COLUMN={missing[0]}"
            )
            continue
        untrue = _untrue(trace.columns["PV"])
        if untrue.any():
            first = f"{trace.columns['PV'][untrue][0]:g} at {trace.time_s[untrue][0]:g} s"
            notes.append(
                f"{source}: left out {untrue.sum()} of PV's readings as spikes or fault codes, "
                f"such as {first}."
            )
        traces.append(
            Trace(trace.time_s, trace.columns | {"PV": np.where(untrue, np.nan, trace.columns["PV"])})
        )
    if not traces:
        files = ", ".join(map(str, paths))
        raise InputError(lacks[0] if lacks else f"{files}: there is no recording; one needs times, PV and OP")
    return traces, notes + [f"Left out {lack}." for lack in lacks]


def _untrue(pv: Array) -> NDArray[np.bool_]:
    """Which readings are a fault code or a spike, [samples]."""
    kept = np.isfinite(pv)
    for end in (-1, 0):
        values = np.unique(pv[kept])
        others = np.delete(values, end) if len(values) > _SPIKE_WINDOW else values
        if len(others) and abs(values[end] - others[end]) > _FAULT_DISTANCE * np.ptp(others):
            kept &= pv != values[end]
    if kept.sum() > _SPIKE_WINDOW:
        smooth = median_filter(pv[kept], _SPIKE_WINDOW, mode="mirror")
        changes = np.abs(np.diff(pv[kept]))
        usual = np.median(changes[changes > 0]) if changes.any() else 0.0
        kept[kept] = np.abs(pv[kept] - smooth) <= _SPIKE_SHARE * np.ptp(smooth) + _SPIKE_CHANGES * usual
    return np.asarray(np.isfinite(pv) & ~kept)
