"""Checks a study against its rig before the first campaign. Nothing is claimed and nothing is written."""

from contextlib import suppress
from dataclasses import dataclass, field

from labtuner.campaign.no_link import HAS_NO_LINK
from labtuner.campaign.plausibility import with_obstacles
from labtuner.campaign.preflight import preflight
from labtuner.errors import LinkError, RigError, StudyError, UnansweredError
from labtuner.rig import Reading, RigInfo
from labtuner.study import Study
from labtuner.study.reset_check import unmeetable_reset


@dataclass(frozen=True)
class CheckResult:
    info: RigInfo | None
    """None where the rig could not be connected to."""
    readings: list[Reading] = field(default_factory=list)
    problem: str = ""
    """Why the rig could not be checked, or does not fit the study. Each reading has its own problem."""
    reached: bool = True
    """False where nothing was found at the rig's address, so that only the study was checked."""

    @property
    def faulty(self) -> bool:
        """Whether the rig is there and answers wrongly."""
        return self.reached and (bool(self.problem) or any(reading.problem for reading in self.readings))


def check_rig(study: Study) -> CheckResult:
    """Raises StudyError for a mistake in the study; what is wrong with the rig is in the result.

    It runs any code that the study names, so show `code_notice` first.
    """
    if mistake := unmeetable_reset(study):
        raise StudyError(mistake.key, mistake.problem, study.source)
    rig, info = preflight(study), None
    if study.rig.is_manual:
        return CheckResult(None, problem=f"{HAS_NO_LINK}; use labtuner ask and labtuner tell", reached=False)
    try:
        info = rig.connect()
        readings = with_obstacles(study, rig.inspect())
        found = {each.name: each.value for each in readings if each.value is not None and not each.problem}
        return CheckResult(info, readings, str(unmeetable_reset(study, found) or ""))
    except LinkError as error:
        return CheckResult(info, [], str(error), reached=isinstance(error, UnansweredError))
    except RigError as error:
        # The values often show why a rig does not fit.
        with suppress(RigError):
            return CheckResult(info, rig.inspect(), str(error))
        return CheckResult(info, [], str(error))
    finally:
        rig.close()
