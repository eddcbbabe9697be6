"""A campaign's states, and the one table of the moves between them."""

from enum import StrEnum


class State(StrEnum):
    READY = "ready"
    CONNECTING = "connecting"
    PROPOSING = "proposing"
    REVIEWING = "reviewing"
    RUNNING = "running"
    RECONNECTING = "reconnecting"
    RESTORING = "restoring"
    PAUSED = "paused"
    STOPPED = "stopped"
    FINISHED = "finished"
    FAILED = "failed"
    CRASHED = "crashed"
    """Never stored: it is how an active state reads once its process is gone."""

    @property
    def active(self) -> bool:
        """Whether a process is at work on the campaign, and may hold the rig."""
        return self not in _AT_REST


_AT_REST = frozenset({State.READY, State.PAUSED, State.STOPPED, State.FINISHED, State.FAILED, State.CRASHED})
_WORK = frozenset({State.PROPOSING, State.RUNNING, State.RECONNECTING, State.RESTORING})

# Work begins only by connecting, and the only way back to rest leads through restoring.
TRANSITIONS: dict[State, frozenset[State]] = {
    **{state: frozenset({State.CONNECTING}) for state in _AT_REST},
    State.CONNECTING: _WORK,
    State.PROPOSING: _WORK | {State.REVIEWING},
    State.REVIEWING: _WORK,
    State.RUNNING: _WORK,
    State.RECONNECTING: _WORK,
    State.RESTORING: _AT_REST - {State.CRASHED},
}


def move(state: State, to: State) -> State:
    if to != state and to not in TRANSITIONS[state]:
        raise RuntimeError(f"a campaign cannot go from {state} to {to}")
    return to
