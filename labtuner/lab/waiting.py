"""What a campaign is waiting to be told, and how to tell it."""

from labtuner.lab.entries import awaited, missing_context
from labtuner.log import Log

# More trials than this in one sentence are counted instead.
_MOST_LISTED = 8


def trials_in_the_way(log: Log, is_over: bool) -> list[int]:
    """The waiting trials, if the campaign needs one of them to go on or, once it `is_over`, to finish."""
    waiting = log.awaiting()
    return waiting if is_over or len(waiting) >= log.study.search.pending else []


def why_waiting(log: Log, is_over: bool) -> str:
    """In sentences, with the remedy. Empty if nothing has to be told first."""
    needs = [results_wanted(log) if trials_in_the_way(log, is_over) else ""]
    return "\n".join(filter(None, [*needs, "" if is_over else context_wanted(log)]))


def what_is_awaited(log: Log) -> str:
    """A sentence, or nothing."""
    waiting = log.awaiting()
    parts = [f"{', '.join(awaited(log, number))} of trial {number}" for number in waiting[:_MOST_LISTED]]
    parts += [f"the results of {len(waiting) - _MOST_LISTED} more"] * (len(waiting) > _MOST_LISTED)
    return f"Waiting for {'; '.join(parts)}." if parts else ""


def how_to_tell(log: Log, number: int) -> str:
    """The command that enters what this trial lacks."""
    names = [f"{name}@SECONDS" if name in log.study.sampled else name for name in awaited(log, number)]
    return f"labtuner tell {log.path} --trial {number} {' '.join(f'{name}=VALUE' for name in names)}"


def results_wanted(log: Log) -> str:
    waiting = log.awaiting()
    return f"{what_is_awaited(log)} To enter results: {how_to_tell(log, waiting[0])}" if waiting else ""


def context_wanted(log: Log) -> str:
    return how_to_give_context(missing_context(log))


def how_to_give_context(missing: list[str]) -> str:
    options = " ".join(f"--context {name}=VALUE" for name in missing)
    return f"The context is not known. Give it with {options}" if missing else ""
