"""What to warn of before a loop's tuning is applied to a plant that is not as it was tested."""

from labtuner.campaign.plausibility import readings_of
from labtuner.campaign.questions import listed
from labtuner.log import Log
from labtuner.loops.experiments.write_order import is_same_tuning
from labtuner.loops.result.outside import signals_to_read, warnings_outside
from labtuner.records import Tuning
from labtuner.rig import Rig, Settings
from labtuner.study.each_loop import loops_of


def warnings_before_applying(log: Log, rig: Rig, held: Settings, tuning: Tuning) -> list[str]:
    """Sentences. `held` are the rig's settings, which have just been read; this reads its signals."""
    advice = log.advice()
    readings = readings_of(rig) if advice and signals_to_read(advice) else {}
    outside = warnings_outside(advice, readings | held | tuning) if advice else []
    return outside + _retuned_neighbours(log, held, tuning)


def _retuned_neighbours(log: Log, held: Settings, tuning: Tuning) -> list[str]:
    """For each of [loops] that the campaign has left as it was, and someone else has changed since."""
    study, warnings = log.study, []
    for name, loop in loops_of(study).items():
        tested, now = loop.tagged(loop.own(tuning)), loop.tagged(loop.own(study.space.tuning_in(held)))
        if name and is_same_tuning(tested, log.present or {}) and not is_same_tuning(tested, now):
            warnings.append(
                f"The other loops were tested beside {listed(study, tested)}, but {name} now has "
                f"{listed(study, now)}. Applying puts the tested values back. To keep its new tuning, start "
                "a new campaign with it."
            )
    return warnings
