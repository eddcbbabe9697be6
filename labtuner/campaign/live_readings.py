"""The plant's signals between experiments, for a front end that draws a trend. They are not logged."""

import time

from labtuner.campaign.operator import Readings
from labtuner.campaign.status import Status
from labtuner.errors import LinkError, VoidError
from labtuner.experiment.tags_rig import TagsRig
from labtuner.rig import Rig
from labtuner.study import Study

# The numbers below are judgements.
# Tags take one request. Any other rig has only its commissioning check, which may take many.
_TAGS_PERIOD_S = 0.1
_INSPECT_PERIOD_S = 1.0
# After a reading, a slow link is left free for this many times as long as that took.
_REST_FACTOR = 4.0
_PAUSE_AFTER_FAILURE_S = 5.0


class LiveReadings:
    """Used by the campaign's thread, and only while the plant has its own settings and no experiment runs.

    So a reading that hangs cannot hold up a trip or a restore.
    """

    def __init__(self, study: Study, rig: Rig, status: Status) -> None:
        self._rig, self._status, self._signals = rig, status, study.signals
        self._due = 0.0

    def take_if_due(self) -> None:
        """Raises only what a poll of the rig would: that it is lost, which some rigs say just once.

        A fault of plain tags shows again at the next call that matters.
        """
        began = time.monotonic()
        if not self._status.wants_readings or began < self._due:
            return
        self._due = began + _PAUSE_AFTER_FAILURE_S
        try:
            if isinstance(self._rig, TagsRig):
                values, pause_s = self._rig.read_while_idle(), _TAGS_PERIOD_S
            else:
                values, pause_s = self._inspected(), _INSPECT_PERIOD_S
        except Exception as error:  # A plug-in's rig may raise anything.
            if isinstance(error, LinkError | VoidError) and not isinstance(self._rig, TagsRig):
                raise
            values, pause_s = {}, _PAUSE_AFTER_FAILURE_S
        ended = time.monotonic()
        self._due = max(began + pause_s, ended + _REST_FACTOR * (ended - began))
        if values:
            self._status.notify(Readings(values))

    def _inspected(self) -> dict[str, float]:
        readings = [each for each in self._rig.inspect() if each.name in self._signals]
        return {each.name: each.value for each in readings if each.value is not None}
