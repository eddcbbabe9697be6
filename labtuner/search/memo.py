"""Keeps a strategy's memo such that stopping and resuming a campaign does not change its proposals.

A memo, such as a fitted twin, influences the next proposal. An unbroken campaign passes it from each proposal
straight to the next. A broken one also asks for recommendations in between, and may ask twice for the same
trial. So the memo in the log carries, under a key of ours, what is needed to undo both.
"""

from typing import Any

from labtuner.strategy import Evidence

Memo = dict[str, Any]

_OURS = "_labtuner"


def for_advice(evidence: Evidence) -> Memo:
    """The memo that the last proposal for an earlier trial left."""
    ours = evidence.memo.get(_OURS, {})
    if ours.get("trial") == evidence.number:
        return dict(ours["before"])
    return {key: value for key, value in evidence.memo.items() if key != _OURS}


def for_prediction(evidence: Evidence) -> Memo:
    """The newest memo, which saves the most fitting. A prediction influences no proposal."""
    newest = evidence.memo.get(_OURS, {}).get("newest")
    return newest or {key: value for key, value in evidence.memo.items() if key != _OURS}


def to_store(evidence: Evidence, answered: Memo, proposed: bool) -> Memo:
    """What the log should hand back next time, given the memo with which the strategy has just answered."""
    if not answered and not evidence.memo:
        return {}
    if proposed:
        return answered | {_OURS: {"trial": evidence.number, "before": for_advice(evidence)}}
    return evidence.memo | {_OURS: evidence.memo.get(_OURS, {}) | {"newest": answered}}
