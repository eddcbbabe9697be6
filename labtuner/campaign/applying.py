"""Leaves a trial's tuning in the rig, or takes it out again, once the operator has agreed."""

from dataclasses import dataclass

from labtuner.campaign import questions
from labtuner.campaign.consent import Consent
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.outside_tested import warnings_before_applying
from labtuner.campaign.routes import route_to
from labtuner.campaign.status import Status
from labtuner.log import Log
from labtuner.loops.records import Route
from labtuner.loops.result.outside import OUTSIDE
from labtuner.records import Trial
from labtuner.rig import RigInfo, Settings


@dataclass(frozen=True)
class Applying:
    _log: Log
    _consent: Consent
    _status: Status

    def leave(self, original: OriginalSettings, trial: Trial, purpose: str) -> None:
        """What a crash left behind is put back first."""
        log, tuning, outside = self._log, trial.tuning, list[str]()
        new = {**original.owed, **tuning} if original.changed else tuning

        def question(info: RigInfo, now: Settings) -> str:
            own = now | original.owed if original.changed else now
            outside[:] = warnings_before_applying(log, original.rig, own, tuning)
            words = "\nWARNING: ".join([purpose, *outside])
            return questions.before_change(log.study, info, now, new, words, route_to(log, own, tuning))

        original.save(self._consent.ask(original, question, replacing=new))
        for text in outside:
            self._status.event("warning", OUTSIDE, text, trial.number)
        original.take_route(route_to(log, original.values, tuning))
        original.leave(trial.number, tuning)
        self._status.event("info", "apply", f"Applied {questions.listed(log.study, tuning)}.", trial.number)

    def put_back(self, original: OriginalSettings) -> None:
        """After a crash, what the rig held just before; else what it held before a tuning was applied."""
        log, study, purpose = self._log, self._log.study, "These are the settings that the rig had before."
        settings = original.owed if original.changed else log.own_settings or {}
        if not original.changed and any(write.reason == "apply" for write in log.writes()):
            settings = study.space.tuning_in(settings)

        def route(now: Settings) -> Route | None:
            return log.route if original.changed else route_to(log, settings, study.space.tuning_in(now))

        present = self._consent.ask(
            original,
            lambda info, now: questions.before_change(study, info, now, settings, purpose, route(now)),
            replacing=settings,
            to_restore=True,
        )
        if not original.changed:
            original.take_route(route(present))
        original.put_back(settings)
