"""Recognises the log's own trials in a table, so that it tells their results and does not log them again."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from labtuner.files.imports.lab_cells import Entry
from labtuner.files.imports.numbers import is_copy_of
from labtuner.files.imports.source_data import SourceData
from labtuner.files.imports.traces import TableTrace
from labtuner.files.imports.trials import StatedTrial, join_traces
from labtuner.log import Log
from labtuner.records import Trial

# A number that was copied with four digits lies within this fraction of the true one.
_COPIED = 1e-3


def join_beside_log(
    log: Log, stated: Sequence[StatedTrial], traces: Sequence[TableTrace], entries: Sequence[Entry]
) -> SourceData:
    """As `join_traces`, but what these tables say of the log's own trials becomes entries to tell."""
    logged = {str(trial.number): trial for trial in log.trials()}
    tables = dict.fromkeys(each.table for each in stated)
    own = [row for table in tables for row in _own_rows([s for s in stated if s.table is table], logged)]
    own_places = {(each.table, each.row) for each in own}
    earlier = [each for each in stated if (each.table, each.row) not in own_places]
    labels = {each.key for each in earlier} - {""}
    # A table of results that speaks of earlier trials does so in every row.
    of_earlier = {entry.table for entry in entries if entry.trial in labels}
    told = [entry for each in own for entry in each.entries]
    told += [entry for entry in entries if entry.table not in of_earlier]
    for each in own:
        unfilled = log.study.objective.formula.names & log.study.results.keys() - {
            e.name for e in each.entries
        }
        if each.objective is not None and logged[each.key].status == "waiting" and unfilled:
            place = each.table.place(each.row)
            each.table.notes.append(
                f"{place}: the objective is not told; fill in {', '.join(sorted(unfilled))}."
            )
    others = []
    for found in traces:
        if found.trial in labels or found.trial not in logged:
            others.append(found)
        elif found.trial in {each.key for each in own} or _is_logged(log, found):
            told += _new_samples(log, found)
        else:
            others.append(found)
    told += [entry for each in own for found in each.traces for entry in _new_samples(log, found)]
    data = join_traces(earlier, others, [entry for entry in entries if entry.table in of_earlier])
    data.entries = told
    return data


def _own_rows(rows: Sequence[StatedTrial], logged: dict[str, Trial]) -> list[StatedTrial]:
    """The rows of one table that are trials of this log.

    A sister campaign with the same seed begins with the same numbers and tunings, so the time at which a
    trial started decides. Without one, all the rows must agree with the log.
    """
    own, undated = [], []
    for row in rows:
        same_start = _same_start(row.started_at, logged.get(row.key))
        if same_start is None:
            undated.append(row)
        elif same_start:
            if name := _other_parameter(row, logged[row.key]):
                problem = (
                    f"trial {row.key} ran with {logged[row.key].tuning[name]:.6g}, which cannot be changed"
                )
                raise row.table.error(row.row, problem, name if name in row.table else "")
            own.append(row)
    agree = [row.key in logged and not _other_parameter(row, logged[row.key]) for row in undated]
    if all(agree):
        return own + undated
    for row in undated:
        trial = logged.get(row.key)
        if trial and trial.status == "waiting" and row.entries and (name := _other_parameter(row, trial)):
            problem = (
                f"trial {row.key} is waiting for results, but ran with {name} = {trial.tuning[name]:.6g}. To "
                "tell it, leave out the parameters; to import earlier trials, leave out this column"
            )
            raise row.table.error(row.row, problem, "trial")
    odd = undated[agree.index(False)]
    for row in (row for row, same in zip(undated, agree, strict=True) if same):
        if logged[row.key].origin != "imported":
            raise odd.table.error(
                odd.row,
                f"this log has no trial {odd.key} with this tuning, though it has trial {row.key} with that "
                "row's. To tell results, mend the row or leave out the parameters; to import earlier trials, "
                "leave out this column",
                "trial",
            )
    return own


def _same_start(text: str, trial: Trial | None) -> bool | None:
    """None if the text is no time as labtuner exports it."""
    try:
        stated = datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    if stated.tzinfo is None:
        return None
    if trial is None:
        return False
    started = datetime.fromisoformat(trial.started_at).astimezone(UTC)
    return stated == (started if "." in text else started.replace(microsecond=0))


def _other_parameter(row: StatedTrial, trial: Trial) -> str:
    differing = (n for n, value in row.tuning.items() if not np.isclose(value, trial.tuning[n], _COPIED, 0))
    return next(differing, "")


def _is_logged(log: Log, found: TableTrace) -> bool:
    """Whether a trace is that of the log's trial of its number, the sampled signals apart."""
    recorded = found.trace.columns.keys() - {*log.study.sampled}
    return not recorded or any(
        len(trace) == len(found.trace)
        and recorded <= trace.columns.keys()
        and all(np.allclose(trace.columns[n], found.trace.columns[n], _COPIED, 0, True) for n in recorded)
        for trace in log.traces(int(found.trial))
    )


def _new_samples(log: Log, found: TableTrace) -> list[Entry]:
    """The samples that were filled into the gaps of an exported trace.

    Such a trace shows a told sample at the nearest step and not at its own time, so it cannot correct one.
    """
    traces, entries = log.traces(int(found.trial)), []
    for name in (name for name in log.study.sampled if name in found.trace.columns):
        for step in np.flatnonzero(np.isfinite(found.trace.columns[name])):
            time_s, value = float(found.trace.time_s[step]), float(found.trace.columns[name][step])
            held = [
                each.columns[name][np.abs(each.time_s - time_s).argmin()]
                for each in traces
                if len(each) and name in each.columns
            ]
            if not np.isfinite(held).any():
                entries.append(Entry(found.table, found.row + int(step), found.trial, name, value, time_s))
            elif not any(is_copy_of(value, each) for each in held):
                found.table.notes.append(
                    f"{found.source}: {name} at {time_s:g} s differs from the log's, and was left out. "
                    "Correct a sample in told_samples, or with labtuner tell."
                )
    return entries
