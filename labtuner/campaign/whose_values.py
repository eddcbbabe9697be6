"""Whether the values in a rig are those that the operator was shown, and those that the log knows."""

import math

from labtuner.experiment.guarded_tags import differences
from labtuner.log import Log
from labtuner.rig import Settings
from labtuner.scoring.setpoint_monitor import setpoint_tolerances
from labtuner.study import Study


def changed_since(study: Study, shown: Settings, now: Settings) -> Settings:
    """The values that someone has changed: not a set-point's flicker, nor a switch, which moves itself."""
    centred = study.around_readings(shown)

    def has_changed(name: str, value: float) -> bool:
        if name not in shown:
            return True
        if name in study.setpoints:
            _, least_move = setpoint_tolerances(centred, name)
            # A range that is only a stand-in says nothing of what is small.
            least_move *= centred is not study or not study.is_unbounded(name)
            return not study.is_switch(name) and abs(value - shown[name]) > least_move
        return not (math.isnan(value) and math.isnan(shown[name])) and bool(
            differences({name: shown[name]}, now)
        )

    return {name: value for name, value in now.items() if has_changed(name, value)}


def unknown_tuning(log: Log, present: Settings) -> Settings:
    """The tuning in the rig, if it is neither the log's original nor one of its own. Else nothing."""
    study, trials = log.study, log.trials()
    held = study.space.tuning_in(present)
    if study.hosted or log.original is None:
        return {}
    known = [log.original, log.own_settings, log.present]
    known += [tuning for trial in trials for tuning in (trial.tuning, trial.requested)]
    # As the rig rounded it, which for an imported trial shows only here.
    known.append({w.name: w.value for w in log.writes() if w.reason == "apply" and w.value is not None})

    def is_known(values: Settings) -> bool:
        return any(each and values.keys() <= each.keys() and not differences(values, each) for each in known)

    # A write or a restore that was cut short leaves a mixture.
    parts = [{name: value} for name, value in held.items()] if log.unrestored else [held]
    return {} if all(map(is_known, parts)) else held
