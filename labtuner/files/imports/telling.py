"""Tells a log's trials what a table holds for them."""

from collections.abc import Sequence
from dataclasses import replace

from labtuner.errors import InputError
from labtuner.files.imports.lab_cells import Entry, without_repeats
from labtuner.files.imports.numbers import is_copy_of
from labtuner.lab.entries import awaited, former_values, tell
from labtuner.log import Log
from labtuner.log.told import Told


def tell_entries(log: Log, entries: Sequence[Entry], notes: list[str]) -> list[int]:
    """Returns the trials that were told something new. Call it within a transaction.

    Each correction is noted, since a table that is out of date would undo a newer one.
    """
    numbers = {str(trial.number): trial.number for trial in log.trials()} if entries else {}
    by_number: dict[int, list[Entry]] = {}
    for entry in entries:
        if entry.trial not in numbers:
            raise entry.table.error(entry.row, _no_such_trial(entry.trial, len(numbers)), "trial")
        by_number.setdefault(numbers[entry.trial], []).append(entry)
    told = []
    for number, cells in sorted(by_number.items()):
        old, changes = log.told(number), []
        for entry, before in (_beside(old, each) for each in without_repeats(cells)):
            if before is not None and is_copy_of(entry.value, before):
                continue
            if before is not None and _is_out_of_date(log, number, entry):
                notes.append(
                    f"Trial {number}: {entry.key} stays {before:.10g}. The export's {entry.value:.10g} was "
                    "corrected before; labtuner tell brings it back."
                )
                continue
            entry.check()
            changes.append(entry)
            if before is not None:
                notes.append(
                    f"Trial {number}: {entry.key} was corrected from {before:.10g} to {entry.value:.10g}."
                )
        if changes:
            try:
                tell(log, number, {entry.key: entry.value for entry in changes})
            except InputError as error:
                blamed = max(changes, key=lambda entry: entry.time_s or 0)
                raise blamed.error(str(error)) from None
            told.append(number)
    notes += [
        f"Trial {n} still awaits {', '.join(awaited(log, n))}." for n in log.awaiting() if n in by_number
    ]
    return told


def _beside(told: Told, entry: Entry) -> tuple[Entry, float | None]:
    """The entry and the value that the log has for it. A spreadsheet may have rounded a sample's time."""
    if entry.time_s is None:
        return entry, (told.results | told.context).get(entry.name)
    for time_s, value in told.samples.get(entry.name, {}).items():
        if is_copy_of(entry.time_s, time_s):
            return replace(entry, time_s=time_s), value
    return entry, None


def _is_out_of_date(log: Log, number: int, entry: Entry) -> bool:
    """An export still holds what was corrected after it was made, though nobody typed that into it."""
    is_export = entry.table.matcher.standard["started_at"] in entry.table
    return is_export and any(is_copy_of(entry.value, old) for old in former_values(log, number, entry.name))


def _no_such_trial(label: str, last: int) -> str:
    if not label:
        return "is empty; give the trial in every row that has a value"
    if not last:
        return "the log has no trials yet; a table of earlier trials needs a column for each parameter"
    return f"there is no trial {label[:40]}; give the log's own number for it, from 1 to {last}"
