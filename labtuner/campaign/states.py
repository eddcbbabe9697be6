"""The one table of the moves between a campaign's states."""

from labtuner.records import State

_AT_REST = frozenset(state for state in State if not state.active)
_WORK = frozenset({State.PROPOSING, State.REVIEWING, State.RUNNING, State.RECONNECTING, State.RESTORING})

# Work begins only by connecting, and the only way back to rest leads through restoring.
TRANSITIONS: dict[State, frozenset[State]] = {
    **{state: frozenset({State.CONNECTING}) for state in _AT_REST},
    **dict.fromkeys({State.CONNECTING, *_WORK} - {State.RESTORING}, _WORK),
    # A restore may have to be tried again, and the recommendation is brought up to date after it.
    State.RESTORING: _AT_REST - {State.CRASHED} | {State.RECONNECTING, State.PROPOSING},
}


def move(state: State, to: State) -> State:
    """Returns `to`. Raises RuntimeError, which means a bug, if the table does not allow the move."""
    if to != state and to not in TRANSITIONS[state]:
        raise RuntimeError(f"a campaign cannot go from {state} to {to}")
    return to
