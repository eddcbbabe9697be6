"""How long a client waits for a rig in another process or device, so that no wait is without an end."""

import time

from labtuner.errors import VoidError
from labtuner.loops.records import Plan
from labtuner.rig import Phase
from labtuner.study import Study
from labtuner.study.loop_defaults import MOST_SAMPLES, SLOWEST_FIRST_SAMPLE_S
from labtuner.study.sections import Reset

CONTROLLER_START_S = 120.0
"""Time for a hosted controller to compile. A judgement, with a wide margin for a slow computer."""
# A command may have to wait for a restore that is under way, and then reads back its own values.
_READ_BACKS_IN_A_CALL = 2
# One reply may be lost, the link is then opened again, and the request is repeated.
_TIMEOUTS_IN_A_CALL = 3
# One sample time is the normal wait; the second allows for a sample that is late.
_SAMPLE_TIMES_BETWEEN_SAMPLES = 2


def longest_call_s(study: Study) -> float:
    """The time for which a server may be busy with a slow but healthy rig, in seconds."""
    read_backs = _READ_BACKS_IN_A_CALL * max(len(study.loops), 1)
    return read_backs * study.rig.read_back_s + _TIMEOUTS_IN_A_CALL * study.rig.timeout_s


class RunDeadline:
    """Notices that a remote experiment no longer advances, although the far side still answers."""

    def __init__(self, study: Study, margin_s: float, speed: float, plan: Plan | None = None) -> None:
        """`margin_s` is added to each limit. `speed` is the plant's, as a multiple of real time."""
        # A simulation may not reach the speed that is asked of it, so only a slower one is believed.
        speed = min(speed, 1.0)
        experiment = study.experiment
        self._samples_wanted = MOST_SAMPLES + 1 if plan else experiment.steps + 1
        sample_time_s = experiment.sample_time_s
        if study.designs_experiments or plan:
            sample_time_s = plan.sample_time_s if plan and plan.sample_time_s else SLOWEST_FIRST_SAMPLE_S
        self._sample_limit_s = margin_s + _SAMPLE_TIMES_BETWEEN_SAMPLES * sample_time_s / speed
        # A PLC may have a reset condition that the study does not state; it gets the default time.
        self._reset_limit_s = self._sample_limit_s + (experiment.reset or Reset()).timeout_s / speed
        if study.hosted:
            self._reset_limit_s += CONTROLLER_START_S
        self._recording = False
        self._samples = 0
        self._advanced_at = time.monotonic()

    def check(self, phase: Phase, samples: int) -> None:
        """Raises VoidError if the run is overdue. `samples` is how many it has given so far."""
        now = time.monotonic()
        if samples > self._samples_wanted:
            raise VoidError(f"the rig recorded more than the experiment's {self._samples_wanted} samples")
        if samples > self._samples or (phase == "running" and not self._recording):
            self._recording, self._samples, self._advanced_at = True, samples, now
        waited_s = now - self._advanced_at
        if self._recording and waited_s > self._sample_limit_s:
            raise VoidError(
                f"the rig still answers, but its experiment has stood at {samples} of "
                f"{self._samples_wanted} samples for {waited_s:.0f} s; check that its sample clock runs"
            )
        if not self._recording and waited_s > self._reset_limit_s:
            raise VoidError(
                f"the rig has not reached its starting point in {waited_s:.0f} s, nor given up; check its "
                "reset condition, or raise experiment.reset.timeout_s"
            )
