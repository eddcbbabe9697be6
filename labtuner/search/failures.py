"""Tells a numerical failure, which another model may get around, from a bug, which ends the campaign."""

import traceback
from pathlib import Path

from numpy.linalg import LinAlgError

from labtuner.errors import LabtunerError

# SciPy, and Python's int and round, report a number that is not finite as a plain ValueError.
_NOT_FINITE = ("must not contain infs or NaNs", "cannot convert float NaN to integer")
# Enough to recognise an error, and short enough for one entry in the log.
_LONGEST_CAUSE = 200


def is_numerical(error: Exception) -> bool:
    """Whether the data defeated a computation: a singular matrix, an overflow or a NaN."""
    if isinstance(error, LinAlgError | FloatingPointError | OverflowError):
        return True
    return isinstance(error, ValueError) and any(words in str(error) for words in _NOT_FINITE)


def cause(error: Exception) -> str:
    """The first line of an error's message."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:_LONGEST_CAUSE]


def bug_in(strategy: str, error: Exception) -> LabtunerError:
    """The error to raise for an exception that a strategy should never have raised."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = f"{Path(frame.filename).name}, line {frame.lineno}"
    return strategy_error(strategy, f"{type(error).__name__}: {cause(error)}, in {place}")


def strategy_error(strategy: str, what: str) -> LabtunerError:
    """The error to raise for a strategy that misbehaved, with the way to go on."""
    other = "paper" if strategy == "bo" else "bo"
    return LabtunerError(
        f"strategy '{strategy}' has a bug ({what}). The log keeps every trial. Please report this to the "
        f"strategy's authors. To go on meanwhile: labtuner resume LOG --set search.strategy={other}"
    )
