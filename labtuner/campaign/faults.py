"""What a campaign does when a trial cannot be finished: run it again, or pause and name the cause."""

from collections.abc import Callable
from typing import NoReturn

from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.readiness import Readiness
from labtuner.campaign.status import Halt, Status
from labtuner.errors import LinkError, VoidError
from labtuner.log import LogWriter
from labtuner.records import State, Trial
from labtuner.scoring.reasons import ASK_FOR_CASCADE, is_turned_back, suggests_manual, suggests_master
from labtuner.scoring.starting_point import OddStartError

# A link that comes back each time, and fails again before a trial ends, will not mend by itself.
_MOST_LINK_FAULTS = 5
# About what an operator needs to switch to manual and back. It is allowed once more for each void in a row.
_SPELL_IN_MANUAL_S = 2.0

_BUMP_OFFER = (
    " If it has to stay in manual and OP can be written, labtuner can bump OP instead: state rig.mode, and "
    "resume with the size of the bump in OP's unit, as in --set loop.bump=5."
)
_CASCADE_OFFER = (
    " If it is in cascade, name it and its master under [loops], and give it the keys master and automatic."
)


class FaultHandler:
    """Counts the trips, void experiments and link faults that come in a row."""

    def __init__(self, log: LogWriter, original: OriginalSettings, status: Status) -> None:
        self._log, self._original, self._status = log, original, status
        self._study, self._readiness = log.study, Readiness(log, original, status)
        self._trips = self._voids = self._link_faults = 0
        self._was_manual = False
        self._patience_s: float | None = None
        """How long to wait for the plant to be fit for the next experiment. None where it is not in doubt."""

    def attempt(self, trial: Callable[[], object]) -> None:
        """Call `trial` once the plant is fit. Ends with it restored and the link up, or raises Halt."""
        try:
            if not self._study.experiment.prompt:
                self._wait_for_plant()
            trial()
        except VoidError as void:
            self._after_void(void)
        except LinkError as fault:
            self._after_link_fault(fault)
        self._status.flush()

    def after_operators_step(self) -> None:
        """A plant that the operator prepares need not be fit before that."""
        if self._study.experiment.prompt:
            self._wait_for_plant()

    def finished(self, trial: Trial) -> None:
        """Pauses after too many trips, unless that was the last trial."""
        if not trial.has_run:
            return  # The PLC changed its tuning, so it was not run.
        self._voids = self._link_faults = 0
        if trial.status == "tripped":
            # A plant that has tripped needs about as long to come back as an experiment takes.
            experiment_s = self._study.experiment.duration_s / self._study.rig.speed_factor
            self._patience_s = max(self._study.safety.link_retry_s, experiment_s)
        if trial.ended_early or is_turned_back(trial.trip):
            return
        self._trips = self._trips + 1 if trial.status == "tripped" else 0
        if self._trips >= self._study.safety.trips_to_pause and self._status.done < self._status.total:
            self._pause(
                "trips", f"Paused after {self._trips} trips in a row. Check the plant and the bounds."
            )

    def _after_void(self, void: VoidError) -> None:
        number = self._status.trial
        self._status.store_if_possible(self._log.mark_interrupted)
        if void.operator_values:
            self._original.adopt(void.operator_values)
        self._status.event(
            "warning", "void", f"The experiment of trial {number} is void: {_ended(void)}", number
        )
        self._original.restore()
        self._voids, self._patience_s = self._voids + 1, self._study.safety.link_retry_s
        missing_master = self._original.missing_master
        if why := str(void) if suggests_master(void) else missing_master.why_driven(void.operator_values):
            missing_master.pause(why)
        if str(void).endswith(ASK_FOR_CASCADE):
            # Each further attempt would wind the master up more.
            self._pause("voids", f"Paused, because {void} Check the master's OP before you close it.")
        if void.operator_values:
            # Running it again would move the set-point, and the operator may have had a good reason.
            self._pause("voids", f"Paused, because {void}. That value stays; resume when the plant is free.")
        if isinstance(void, OddStartError) and not self._study.experiment.prompt:
            remedies = (
                "To be asked before each batch, state experiment.prompt. For a plant that runs continuously, "
                "state an experiment.reset."
            )
            self._pause("voids", f"Paused before trial {number}, because {void}. {remedies}")
        if self._voids >= self._study.safety.voids_to_pause:
            many = "a void experiment" if self._voids == 1 else f"{self._voids} void experiments in a row"
            self._pause("voids", f"Paused after {many}: {_ended(void)}{self._offers(void)}")
        self._was_manual = suggests_manual(void)

    def _after_link_fault(self, fault: LinkError) -> None:
        self._status.store_if_possible(self._log.mark_interrupted)
        self._original.recover(fault)
        self._link_faults, self._patience_s = self._link_faults + 1, self._study.safety.link_retry_s
        if self._link_faults >= _MOST_LINK_FAULTS:
            raise Halt(
                State.PAUSED,
                f"Paused, because the link failed {_MOST_LINK_FAULTS} times in one trial: {fault}",
            )

    def _wait_for_plant(self) -> None:
        patience_s, after_fault = self._patience_s, self._patience_s is not None
        if self._was_manual:
            self._was_manual = False
            seconds = min(_SPELL_IN_MANUAL_S * self._voids, self._study.safety.link_retry_s)
            self._readiness.allow_for_manual(seconds)
        if patience_s is not None and (reasons := self._readiness.wait_until_fit(patience_s)):
            # An older soft PLC shows the sample that tripped until its next experiment begins.
            is_stale = self._trips and len(reasons) == 1 and self._study.rig.driver == "handshake"
            if not is_stale:
                why = f"{_ended(reasons[-1])}{self._offers(reasons[-1])}"
                self._pause("voids", f"Paused, because the plant is not fit for an experiment: {why}")
        self._readiness.wait_until_settled(after_fault)
        self._patience_s = None

    def _offers(self, reason: object) -> str:
        """For a loop that seems not to be in automatic."""
        if not (self._study.designs_experiments and suggests_manual(reason)):
            return ""
        return _BUMP_OFFER * (not self._study.loops) + _CASCADE_OFFER

    def _pause(self, kind: str, reason: str) -> NoReturn:
        self._status.event("alarm", kind, reason)
        raise Halt(State.PAUSED, reason)


def _ended(clause: object) -> str:
    """With a full stop, unless it is a question."""
    return str(clause) if str(clause).endswith("?") else f"{clause}."
