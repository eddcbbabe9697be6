"""Nothing is written to a plant before the operator has seen what it holds, and has agreed."""

from collections.abc import Callable

from labtuner.campaign import questions
from labtuner.campaign.missing_master import with_remedy
from labtuner.campaign.operator import Operator
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.plausibility import doubts
from labtuner.campaign.status import Halt, Status
from labtuner.campaign.whose_values import changed_since, unknown_tuning
from labtuner.errors import RigError
from labtuner.log import Log
from labtuner.records import State
from labtuner.rig import RigInfo, Settings

# The first question, one for a change, and one for a correction of that. More changes are no operator's.
_MOST_QUESTIONS = 3


class Consent:
    def __init__(self, log: Log, operator: Operator, status: Status) -> None:
        self._log, self._operator, self._status = log, operator, status
        self.agreed: str | None = None
        """The last question to which the operator said yes."""
        self.while_asking: Callable[[], None] = lambda: None

    def ask(
        self,
        original: OriginalSettings,
        question: Callable[[RigInfo, Settings], str],
        note: Callable[[], str] | None = None,
        replacing: Settings | None = None,
        to_restore: bool = False,
        may_move: bool = False,
    ) -> Settings:
        """Connect and ask, again if the rig's values change meanwhile. Returns those that it then holds.

        With a `note`, a yes holds until the rest of the question changes. `replacing` are the values to be
        written, where that is all: no others matter then. After a crash they are the logged ones.
        Values that keep changing end the work, except for a restore, and for set-points that `may_move`.
        """
        study, news = self._log.study, ""
        replacing = original.owed if original.changed else replacing
        for asked in range(1, _MOST_QUESTIONS + 1):
            info, shown = original.connect(to_restore)
            self._status.heed_stop()
            if study.rig.driver == "sim":
                return shown
            unknown = unknown_tuning(self._log, shown) if replacing else {}
            warnings = [questions.of_unknown_tuning(study, unknown)] if unknown else []
            warnings += (
                [] if original.changed else [f"{each}." for each in doubts(study, original.rig, shown)]
            )
            words = "\nWARNING: ".join([question(info, shown), *warnings])
            if not (note and words == self.agreed):
                self.while_asking = original.watch_unclaimed
                if not self._operator.confirm(f"{news}{words}\n{note() if note else ''}".rstrip()):
                    raise Halt(State.STOPPED, "Nothing was written, since the operator did not agree.")
                self.agreed = words
            self._status.heed_stop()
            present = original.read_after_question()
            changed = changed_since(study, shown, present)
            if replacing is not None:
                changed = changed_since(study, replacing, {n: changed[n] for n in changed if n in replacing})
            if not changed or (asked == _MOST_QUESTIONS and (to_restore or original.changed)):
                if unknown:
                    self._status.event("warning", "unknown_tuning", warnings[0])
                return present
            if replacing is None and not may_move and (why := original.missing_master.why_driven(changed)):
                raise RigError(f"nothing was written, because {with_remedy(study, why)}")
            changes = questions.changed_meanwhile(study, shown, changed)
            news = f"The rig changed while you were being asked: {changes}.\n"
        if may_move and changed.keys() <= set(study.setpoints):
            return present
        raise RigError(
            f"nothing was written, because the rig's values keep changing, last {changes}, so none can be "
            "taken for the plant's own. Is a set-point ramping or in cascade, or does another "
            "program write it?"
        )
