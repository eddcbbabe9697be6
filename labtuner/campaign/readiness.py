"""Waits until a real plant is fit for an experiment, so that no tuning is blamed for an earlier upset."""

import math
import time
from collections.abc import Mapping

import numpy as np

from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.status import Status
from labtuner.errors import VoidError
from labtuner.experiment.tags_rig import TagsRig
from labtuner.log import Log
from labtuner.records import State
from labtuner.scoring.experiment_monitor import why_not_ready
from labtuner.scoring.open_loop import why_wrong_mode
from labtuner.scoring.reasons import IS_IGNORED
from labtuner.study.each_loop import loops_of
from labtuner.system.clock import TURN_S, now_s

# While waiting for the plant, it is read this often, and the heartbeat is sent more often.
_LOOK_AGAIN_S = 0.5
# A hold shows the first part of a response. The slow tail of a sluggish tuning may take this many.
_HOLDS_TO_SETTLE = 20


class Readiness:
    def __init__(self, log: Log, original: OriginalSettings, status: Status) -> None:
        self._log, self._original, self._status, self._study = log, original, status, log.study
        self._first_found: tuple[dict[str, float], float] | None = None
        self._loops = loops_of(log.study)

    @property
    def _is_simulated(self) -> bool:
        return bool(self._original.info and self._original.info.simulated)

    def wait_until_fit(self, patience_s: float) -> list[str]:
        """Until the sensors read well and within their trip limits, and the loop is in the right mode.

        Returns nothing, or if `patience_s` runs out each different reason that was met, the latest last.
        """
        deadline_s, reasons = now_s() + patience_s, dict[str, None]()
        while not self._is_simulated and (reason := self._why_not_fit()):
            reasons.pop(reason, None)
            reasons[reason] = None
            if now_s() > deadline_s:
                return list(reasons)
            self._wait(reason, deadline_s, _LOOK_AGAIN_S)
        return []

    def allow_for_manual(self, seconds: float) -> None:
        """Where the mode cannot be read, only time can see a short spell in manual out."""
        rig = self._original.rig
        has_modes = len(self._study.modes) >= max(len(self._study.loops), 1)
        if not self._is_simulated and not (has_modes and isinstance(rig, TagsRig)):
            self._wait("the loop was in manual", now_s() + seconds, seconds)

    def wait_until_settled(self, after_fault: bool) -> None:
        """A loop's experiments have no reset, and are planned to start from rest.

        So PV must be as near its set-point as an experiment leaves it. After a fault it must also stay there
        for as long as the loop takes to respond, since an upset may not have shown yet.
        """
        study = self._study
        if self._is_simulated or not study.designs_experiments or study.first_plan().moves != "SP":
            return
        speed = study.rig.speed_factor
        self._first_found = self._first_found or self._as_first_found()
        usual, hold_s = self._first_found or ({}, 0.0)
        if not after_fault and not self._straying(usual, 1.0):
            return
        deadline_s = now_s() + max(study.safety.link_retry_s, _HOLDS_TO_SETTLE * hold_s / speed)
        calm_since_s = now_s()
        while (errors := self._straying(usual, 0.5)) or now_s() - calm_since_s < hold_s / speed:
            calm_since_s = now_s() if errors else calm_since_s
            if now_s() > deadline_s:
                starts = "".join(
                    f": the next trial starts {e:.3g} from the set-point" for e in [*errors.values()][:1]
                )
                self._status.event(
                    "warning", "unsettled", f"{next(iter(errors), 'PV')} has not settled{starts}."
                )
                return
            reason = f"{next(iter(errors), 'PV')} must settle at its set-point"
            self._wait(reason, deadline_s, min(_LOOK_AGAIN_S, hold_s / speed / 5))

    def _as_first_found(self) -> tuple[dict[str, float], float] | None:
        """Each loop's largest error before the first trial's first step, and its longest hold in seconds."""
        for trial in self._log.trials():
            if (
                trial.status == "completed"
                and trial.origin != "imported"
                and trial.plan
                and trial.plan.moves == "SP"
            ):
                trace, setpoints = self._log.traces(trial.number)[0], self._study.setpoints
                columns = trace.columns
                watched = np.logical_and.accumulate(
                    np.all([columns[n] == columns[n][0] for n in setpoints], axis=0)
                )
                errors = {
                    name: float(np.abs(columns[loop.tag("SP")] - columns[loop.tag("PV")])[watched].max())
                    for name, loop in self._loops.items()
                }
                steps = np.any([np.diff(columns[name]) != 0 for name in setpoints], axis=0)
                return errors, float(
                    np.diff(np.append(trace.time_s[1:][steps], trace.time_s[-1])).max(initial=0)
                )
        return None

    def _straying(self, usual: Mapping[str, float], share: float) -> dict[str, float]:
        """By PV: the errors that are more than this share of a step beyond the usual.

        A reading that is no number is the experiment's to report.
        """
        values, errors = self._read()[0], {}
        for name, loop in self._loops.items():
            error = abs(values.get(loop.tag("SP"), math.nan) - values.get(loop.tag("PV"), math.nan))
            if error > usual.get(name, 0.0) + share * loop.study.step_and_band[0]:
                errors[loop.tag("PV")] = error
        return errors

    def _why_not_fit(self) -> str:
        study, (read, why) = self._study, self._read()
        values = {name: value for name, value in read.items() if name in study.outputs}
        return why or why_not_ready(study.around_readings(read | self._original.values), values)

    def _read(self) -> tuple[dict[str, float], str]:
        """The signals, and why the loop is not in the right mode. Pauses if the settings have changed."""
        study, rig = self._study, self._original.rig
        self._original.require_untouched()
        if isinstance(rig, TagsRig):
            try:
                return rig.read_signals(), ""
            except VoidError as void:
                return {}, str(void)
        # Any other rig has only its commissioning check, which may take many requests.
        readings = rig.inspect()
        read = {each.name: math.nan if each.value is None else each.value for each in readings}
        whys = [f"{each.name} {each.problem}" for each in readings if each.problem.startswith(IS_IGNORED)]
        return read, next(iter(whys), why_wrong_mode(study, read))

    def _wait(self, reason: str, deadline_s: float, seconds: float) -> None:
        self._status.enter(State.RUNNING, f"Waiting for the plant: {reason}", deadline_s - now_s(), True)
        look_at_s = now_s() + seconds
        while True:
            self._status.heed_stop_and_pause()
            self._original.keep_alive()
            time.sleep(TURN_S)
            if now_s() >= look_at_s:
                return
