"""Writes a trial's tuning, and decides what follows if the PLC then holds another."""

from dataclasses import replace

from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.questions import listed
from labtuner.campaign.routes import route_to
from labtuner.campaign.status import Halt, Status
from labtuner.controllers import setting_limits
from labtuner.controllers.setting_limits import ROUNDING, altered, learn_limits, limits_in_words, was_ignored
from labtuner.experiment.guarded_tags import differences, not_taken
from labtuner.log import LogWriter
from labtuner.loops.blocks.study_block import obstacles
from labtuner.records import ReadBack, State, Trial, Tuning

# These rigs can start an experiment on the tuning that they hold. A plug-in is promised a write first.
_RUN_WITHOUT_A_WRITE = ("sim", "tags", "zmq", "handshake")
# A loop's design keeps this share in hand on its peak, so a smaller change to a setting needs no new one.
_NEGLIGIBLE = 0.005
# Twice the writes that it takes to find a step and an end by halving. All settings are sought at once.
_MOST_IN_A_ROW = 20


class TuningWriter:
    """Whatever the PLC makes of a tuning is run, within the study's bounds."""

    def __init__(self, log: LogWriter, original: OriginalSettings, status: Status) -> None:
        self._log, self._original, self._status, self._study = log, original, status, log.study
        self.runs_without_a_write = self._study.rig.kind in _RUN_WITHOUT_A_WRITE
        self._read_backs, self._present = log.read_backs(), log.present
        self._limits = learn_limits(log.trials(), self._read_backs, self._present)

    def why_not_runnable(self, tuning: Tuning) -> str:
        """Nothing for a tuning that may be run as it stands, without asking the search again."""
        for name, problem in obstacles(self._study, tuning).items():
            return f"{name} {problem}"
        return self.why_not_allowed(tuning)

    def why_not_allowed(self, tuning: Tuning) -> str:
        """Nothing for a tuning within the bounds, or for the one that the rig holds and so needs no write."""
        return "" if self._holds(tuning) else self._study.space.problem(tuning)

    def write(self, trial: Trial) -> bool:
        """Returns whether to make the experiment. If not, the plant is restored."""
        self._original.begin_change()
        self._status.heed_stop()
        written = self._needs_a_write(trial.tuning)
        taken = self._send(trial) if written else trial.tuning
        if taken is None:
            return False
        self._status.store(lambda: self._log.set_taken(trial.number, taken, written))
        self._status.notify(replace(trial, tuning=taken, status="pending", traces=()))
        return True

    def after_running(self, trial: Trial) -> None:
        """Once the plant is restored. Tells of each limit when it first shows."""
        if not self._limits and not altered(ReadBack(trial.requested or {}, trial.tuning)):
            return
        told, self._limits = self._limits, learn_limits(self._log.trials(), self._read_backs, self._present)
        if (text := limits_in_words(self._limits)) and text != limits_in_words(told):
            self._tell_of_limits(text, trial)

    def _tell_of_limits(self, text: str, trial: Trial) -> None:
        advice = "Trials are logged with what it holds. To spare some, state that in [parameters]."
        self._status.event("warning", setting_limits.KIND, f"{text} {advice}", trial.number)

    def _holds(self, tuning: Tuning) -> bool:
        held = {name: self._original.values.get(name) for name in self._study.space.names}
        return tuning == held and self.runs_without_a_write

    def _needs_a_write(self, tuning: Tuning) -> bool:
        return not self._study.space.problem(tuning)

    def _send(self, trial: Trial) -> Tuning | None:
        return self._original.rig.write(trial.tuning)


class LoopTuningWriter(TuningWriter):
    """Holds back a tuning that the PLC has changed, since a loop's bounds do not make every tuning safe."""

    def __init__(self, log: LogWriter, original: OriginalSettings, status: Status, is_designed: bool) -> None:
        """`is_designed` says that strategy `loop` proposes the tunings, which heeds the PLC's limits."""
        super().__init__(log, original, status)
        self._is_designed, self._in_a_row, self._was_ignored = is_designed, 0, False

    def why_not_runnable(self, tuning: Tuning) -> str:
        held_back = any(each.requested == tuning for each in self._read_backs) and not self._holds(tuning)
        return "it was written and put back before" if held_back else self.why_not_allowed(tuning)

    def write(self, trial: Trial) -> bool:
        self._original.take_route(route_to(self._log, self._original.values, trial.tuning, trial.plan))
        return super().write(trial)

    def after_running(self, trial: Trial) -> None:
        self._in_a_row = 0
        super().after_running(trial)

    def _tell_of_limits(self, text: str, trial: Trial) -> None:
        if not self._is_designed:
            super()._tell_of_limits(text, trial)

    def _needs_a_write(self, tuning: Tuning) -> bool:
        """A loop's first experiment begins by watching, with nothing written."""
        return super()._needs_a_write(tuning) and not self._holds(tuning)

    def _send(self, trial: Trial) -> Tuning | None:
        rig = self._original.rig
        taken = rig.write(trial.tuning)
        # `apply` will write what was read back, and a PLC that truncates may change that once more.
        if self._may_run(trial, taken) and not (
            differences(trial.tuning, taken) and altered(ReadBack(taken, rig.write(taken)))
        ):
            return taken
        self._original.restore()
        self._status.store(self._log.mark_interrupted)
        self._after_holding_back(trial, taken)
        return None

    def _may_run(self, trial: Trial, taken: Tuning) -> bool:
        """Whether to make the experiment with what the PLC made of the trial's tuning. Reads no log.

        Raises VoidError for a write that has changed nothing, unless the one before did the same.
        """
        study, read_back = self._study, ReadBack(trial.tuning, taken)
        again, self._was_ignored = self._was_ignored, was_ignored(read_back, self._present)
        if self._was_ignored and not again and not self._read_backs:
            raise not_taken(study, _wanted(trial, taken), taken)
        if study.space.problem(taken) or any(taken[name] == 0 for name in altered(read_back)):
            return False
        if trial.origin != "search":
            return not altered(read_back, ROUNDING)
        if not self._is_designed:
            return True
        sought = any(limit.is_sought_at(trial.tuning[name]) for name, limit in self._limits.items())
        return not sought and not altered(read_back, _NEGLIGIBLE)

    def _after_holding_back(self, trial: Trial, taken: Tuning) -> None:
        """Once the plant is restored. Raises Halt where proposing again would not help."""
        study, read_back = self._study, ReadBack(trial.tuning, taken)
        self._status.store(lambda: self._log.add_read_back(trial.number, read_back))
        self._read_backs.append(read_back)
        self._in_a_row += 1
        self._limits = learn_limits(self._log.trials(), self._read_backs, self._present)
        changes = differences(_wanted(trial, taken), taken)
        what = f"The PLC changed the tuning of trial {trial.number}: {changes}."
        if not changes:
            what = f"The PLC holds {listed(study, taken)}, so its limit lies further out."
        text = f"{what} The original tuning was put back, and no experiment was made."
        self._status.event("warning" if changes else "info", setting_limits.KIND, text, trial.number)
        if trial.origin != "search":
            self._pause(f"{text} Enter values that the PLC can hold.")
        if self._ignored_in_a_row() and self._ignored_in_a_row() % setting_limits.MOST_IGNORED == 0:
            self._pause(f"Paused, because {not_taken(study, _wanted(trial, taken), taken)}")
        if self._in_a_row >= _MOST_IN_A_ROW:
            self._pause(
                f"Paused, because the PLC changed {self._in_a_row} tunings in a row. "
                f"{limits_in_words(self._limits)} State what it can hold in [parameters]."
            )

    def _ignored_in_a_row(self) -> int:
        ignored = [was_ignored(each, self._present) for each in reversed(self._read_backs)]
        return [*ignored, False].index(False)

    def _pause(self, reason: str) -> None:
        self._status.event("alarm", setting_limits.KIND, reason)
        raise Halt(State.PAUSED, reason)


def _wanted(trial: Trial, taken: Tuning) -> Tuning:
    """The trial's values of these settings, which are one loop's alone where the write ended at that loop."""
    return {name: value for name, value in trial.tuning.items() if name in taken}
