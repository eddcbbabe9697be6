"""What a campaign does when the PLC holds another tuning than the one that was written."""

from labtuner.campaign.questions import listed
from labtuner.campaign.status import Halt, Status
from labtuner.controllers import setting_limits
from labtuner.controllers.setting_limits import ROUNDING, altered, learn_limits, limits_in_words, was_ignored
from labtuner.experiment.guarded_tags import differences, not_taken
from labtuner.log import LogWriter
from labtuner.log.read_backs import add_read_back, read_backs
from labtuner.records import ReadBack, State, Trial, Tuning

# A loop's design keeps this share in hand on its peak, so a smaller change to a setting needs no new one.
_NEGLIGIBLE = 0.005
# Twice the writes that it takes to find a step and an end by halving. All settings are sought at once.
_MOST_IN_A_ROW = 20


class AlteredTunings:
    """Only a loop's tunings are held back. Within the bounds of any other study, every tuning may be run."""

    def __init__(self, log: LogWriter, status: Status) -> None:
        self._log, self._status, self._study = log, status, log.study
        self._is_designed = self._study.tunes_loop and self._study.search.strategy in ("auto", "loop")
        self._read_backs = read_backs(log) if self._study.tunes_loop else []
        self._present = log.present
        self._limits = learn_limits(log.trials(), self._read_backs, self._present)
        self._in_a_row = 0
        self._was_ignored = False

    def was_held_back(self, tuning: Tuning) -> bool:
        return any(each.requested == tuning for each in self._read_backs)

    def may_run(self, trial: Trial, taken: Tuning) -> bool:
        """Whether to make the experiment with what the PLC made of the trial's tuning. Reads no log.

        Raises VoidError for a write that has changed nothing, unless the one before did the same.
        """
        study, read_back = self._study, ReadBack(trial.tuning, taken)
        if not study.tunes_loop:
            return True
        again, self._was_ignored = self._was_ignored, was_ignored(read_back, self._present)
        if self._was_ignored and not again and not self._read_backs:
            raise not_taken(study, trial.tuning, taken)
        if study.space.problem(taken) or any(taken[name] == 0 for name in altered(read_back)):
            return False
        if trial.origin != "search":
            return not altered(read_back, ROUNDING)
        if not self._is_designed:
            return True
        sought = any(limit.is_sought_at(trial.tuning[name]) for name, limit in self._limits.items())
        return not sought and not altered(read_back, _NEGLIGIBLE)

    def after_holding_back(self, trial: Trial, taken: Tuning) -> None:
        """Once the plant is restored. Raises Halt where proposing again would not help."""
        study, read_back = self._study, ReadBack(trial.tuning, taken)
        self._status.store(lambda: add_read_back(self._log, trial.number, read_back))
        self._read_backs.append(read_back)
        self._in_a_row += 1
        self._limits = learn_limits(self._log.trials(), self._read_backs, self._present)
        changes = differences(trial.tuning, taken)
        what = f"The PLC changed the tuning of trial {trial.number}: {changes}."
        if not changes:
            what = f"The PLC holds {listed(study, taken)}, so its limit lies further out."
        text = f"{what} The original tuning was put back, and no experiment was made."
        self._status.event("warning" if changes else "info", setting_limits.KIND, text, trial.number)
        if trial.origin != "search":
            self._pause(f"{text} Enter values that the PLC can hold.")
        if self._ignored_in_a_row() and self._ignored_in_a_row() % setting_limits.MOST_IGNORED == 0:
            self._pause(f"Paused, because {not_taken(study, trial.tuning, taken)}")
        if self._in_a_row >= _MOST_IN_A_ROW:
            self._pause(
                f"Paused, because the PLC changed {self._in_a_row} tunings in a row. "
                f"{limits_in_words(self._limits)} State what it can hold in [parameters]."
            )

    def after_running(self, trial: Trial) -> None:
        """Once the plant is restored. Tells of each limit when it first shows."""
        self._in_a_row = 0
        if not self._limits and not altered(ReadBack(trial.requested or {}, trial.tuning)):
            return
        told, self._limits = self._limits, learn_limits(self._log.trials(), self._read_backs, self._present)
        if (
            not self._is_designed
            and limits_in_words(told) != (text := limits_in_words(self._limits))
            and text
        ):
            advice = "Trials are logged with what it holds. To spare some, state that in [parameters]."
            self._status.event("warning", setting_limits.KIND, f"{text} {advice}", trial.number)

    def _ignored_in_a_row(self) -> int:
        ignored = [was_ignored(each, self._present) for each in reversed(self._read_backs)]
        return [*ignored, False].index(False)

    def _pause(self, reason: str) -> None:
        self._status.event("alarm", setting_limits.KIND, reason)
        raise Halt(State.PAUSED, reason)
