"""Reads a plant's signals for the trend while no campaign is at work on it. It runs in the worker process."""

import time
from collections.abc import Callable
from contextlib import closing

from labtuner.experiment.tags_rig import device_of
from labtuner.study import Study

# Judgements: this may go on for days, so it asks less of the PLC than a campaign does; and how soon it ends.
_PERIOD_S = 0.5
_TURN_S = 0.02


def can_be_read_at_rest(study: Study) -> bool:
    return study.rig.driver == "tags"


def read_until(study: Study, ended: Callable[[], bool], send: Callable[[dict[str, float]], object]) -> None:
    """Writes nothing, and closes the link before it returns. Raises LabtunerError if that fails."""
    # A hosted controller's set-point may have no tag.
    names = [name for name in study.signals if name in study.rig.tags or not study.rig.tags]
    # The result of one loop holds only for certain settings of the others.
    names += study.space.names if study.loops else []
    with closing(device_of(study)) as device:
        device.open()
        while not ended():
            send(device.read(names))
            due = time.monotonic() + _PERIOD_S
            while time.monotonic() < due and not ended():
                time.sleep(_TURN_S)
