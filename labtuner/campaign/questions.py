"""The words in which an operator is asked before a write, and told when the plant could not be put back."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from labtuner.experiment import heartbeat, watchdog_proof
from labtuner.log import Log
from labtuner.loops.experiments.plc_pid import PlcPid
from labtuner.records import Trial
from labtuner.rig import RigInfo, Settings
from labtuner.study import Study
from labtuner.study.loop_defaults import UNBOUNDED
from labtuner.study.reset_check import unmeetable_reset

# The most steps that any of a loop's own experiments has.
_STEPS_IN_A_PLAN = 8


def shown_values(study: Study, values: Mapping[str, float]) -> dict[str, str]:
    """Each value as text, with seven digits, which is enough to enter a float32 by hand."""
    return {
        name: value if isinstance(value, str) else f"{value:.7g}"
        for name, value in study.space.shown(values).items()
    }


def listed(study: Study, values: Mapping[str, float]) -> str:
    """The values in one line, as in "Kp = 1.5, Ti = 600"."""
    return ", ".join(f"{name} = {value}" for name, value in shown_values(study, values).items())


def safe_settings(study: Study, original: Settings) -> str:
    """All that has to be entered by hand if restoring fails: the settings and the safe inputs."""
    safe = {name: study.signals[name].safe or 0.0 for name in study.inputs if study.hosted}
    return listed(study, {**original, **safe})


def to_enter_by_hand(log: Log) -> str:
    """As `safe_settings`, for what a log owes its rig."""
    original = log.original or {}
    return safe_settings(
        log.study, log.study.space.tuning_in(original) if log.changed_only_tuning else original
    )


def before_experiments(study: Study, info: RigInfo, present: Settings) -> str:
    """The question before a campaign: what will be written, within which bounds, and how safely."""
    now = {name: f" (now {value})" for name, value in shown_values(study, present).items()}
    lines = [_heading(info)]
    for each in study.space.dimensions:
        if study.loop and study.loop.bumpless is False:
            allowed = "left as it is, since this block's output leaps at a new tuning"
        elif each.fixed is not None:
            allowed = f"held at {each.shown(each.fixed)}"
        elif study.tunes_loop and study.loop:
            bounds = f", {each.low:g} to {each.high:g}" * (each.high < UNBOUNDED)
            allowed = f"as the model finds robust, for a peak of {study.loop.robustness:g}{bounds}"
        elif each.levels:
            allowed = "one of " + ", ".join(str(each.shown(level)) for level in each.levels)
        else:
            allowed = f"{each.low:g} to {each.high:g} {each.unit}".strip()
        lines.append(f"  {each.name}: {allowed}{now.get(each.name, '')}")
    reset = study.experiment.reset_values
    for name in study.setpoints:
        if study.designs_experiments and study.loop:
            reach = study.loop.bump or study.loop.step
            lines.append(f"  {name}: steps of up to {reach:g} either side of its value{now.get(name, '')}")
            continue
        values = [reset[name]] if name in reset else []
        values += [value for _, value in study.experiment.setpoints.get(name, [])]
        steps = ", then ".join(f"{value:g}" for value in values)
        lines.append(f"  {name}: {steps} {study.signals[name].unit}".rstrip() + now.get(name, ""))
    for name in study.inputs if study.hosted else []:
        signal = study.signals[name]
        span = f"{signal.range[0]:g} to {signal.range[1]:g} {signal.unit}".strip()
        lines.append(f"  {name}: {span} at each sample, and {signal.safe:g} between experiments")
    if (pid := PlcPid.of(study)) and pid.can_be_tested and not info.simulated:
        names = " and ".join(pid.scaling_names)
        lines.append(f"Before the first new tuning, it changes {names} a little, to see if the output leaps.")
    lines += _protection(study, info, present)
    if mistake := unmeetable_reset(study, present):
        lines.append(f"WARNING: {mistake.key} {mistake.problem}.")
    if study.experiment.prompt:
        lines.append(f"Before each experiment it waits for you: {study.experiment.prompt}")
    lines.append("The present values are logged first, and put back after each trial.")
    lines.append(watchdog_sentence(info))
    return "\n".join(lines)


def before_operating(
    study: Study,
    info: RigInfo,
    present: Settings,
    setpoints: Settings,
    trial: Trial,
    one_batch: str,
    doubts: Sequence[str],
) -> str:
    """The question before a hosted controller takes the plant. `setpoints` are those to be written.

    `one_batch` says why it ends after an experiment's length, if it does. `doubts` are sentences.
    """
    length = "for one batch, from the study's reset" if one_batch else "until you end it"
    lines = [_heading(info)]
    for name in study.setpoints:
        kept = "as in the experiment" if one_batch else "as it is"
        now = f" (now {present[name]:.7g})" if name in present else ""
        lines.append(f"  {name}: {f'{setpoints[name]:g}' if name in setpoints else kept}{now}")
    for name in study.inputs:
        signal = study.signals[name]
        span = f"{signal.range[0]:g} to {signal.range[1]:g} {signal.unit}".strip()
        lines.append(f"  {name}: {span} at each sample, and {signal.safe:g} at the end or after a trip")
    lines.append(f"It runs the tuning of trial {trial.number} {length}: {listed(study, trial.tuning)}.")
    lines += filter(None, [one_batch and f"It then ends, since {one_batch}.", doubt_about(trial), *doubts])
    if one_batch and study.experiment.prompt:
        lines.append(f"It starts at once, so do this first: {study.experiment.prompt}")
    lines += [*_protection(study, info, present), watchdog_sentence(info)]
    lines.append("labtuner is no safety system: the plant's own interlocks must be in service.")
    return "\n".join(lines)


def doubt_about(trial: Trial) -> str:
    """The warning before a trial's tuning is put to use, or nothing."""
    doubts = []
    if trial.origin == "imported":
        doubts.append("that trial was imported, and has not been run on this plant")
    if trial.status == "waiting":
        doubts.append("that trial still lacks a result, so it is not known whether it kept the limits")
    elif trial.awaits_model:
        doubts.append("no model has shown that the tuning of that trial keeps the limits")
    elif trial.score is None or not trial.score.feasible:
        how = "on the model" if trial.plan and trial.status == "completed" else "as measured"
        doubts.append(f"{how}, that trial did not keep the limits")
    return " ".join(f"WARNING: {each}." for each in doubts)


def _protection(study: Study, info: RigInfo, present: Settings) -> list[str]:
    signals = study.around_readings(present).signals
    trips = [
        f"{name} {s.trip[0]:g} to {s.trip[1]:g}" + " (only if the rig gives a new sample)" * s.sampled
        for name, s in signals.items()
        if s.trip
    ]
    if study.loop and study.loop.bump:
        trips.append(f"PV within {study.loop.band:g} of where it stands")
    lines = [f"Trip limits: {'; '.join(trips)}." if trips else "The study sets NO trip limits."]
    if study.rig.kind == "tags" and not info.simulated and study.rig.speed != 1:
        lines.append(f"Time runs {study.rig.speed} times too fast for a real plant (rig.speed).")
    return lines


def write_only_sentence(info: RigInfo | None) -> str:
    """With a space before it, or nothing where all that is written can be read."""
    if info is None or not info.write_only:
        return ""
    return (
        f" {', '.join(info.write_only)} CANNOT BE READ: any value shown is the study's or the last written, "
        "and nothing confirms that a write took effect."
    )


def watchdog_sentence(info: RigInfo) -> str:
    """What becomes of the plant if labtuner dies, as far as that is known."""
    if info.ends_safely and not info.watchdog:
        return (
            "If labtuner is killed, the device's own process puts the plant back. The rig has NO WATCHDOG: "
            "if this computer or the link fails, the last values stay."
        )
    if not info.watchdog:
        return "The rig has NO WATCHDOG: if labtuner dies, the last values stay until you restore them."
    if info.watchdog_unverified:
        return (
            "A heartbeat is sent, but the watchdog is UNVERIFIED: nothing shows that the PLC acts when it "
            "stops. To prove it: labtuner check STUDY --test-watchdog"
        )
    return "The rig has a watchdog, to go safe by itself if labtuner dies."


def count_of_writes(study: Study, trials: int) -> str:
    """How often each value is written in so many trials, since some devices' memory wears out."""
    experiment = study.experiment
    changes = 2 + 2 * experiment.replicates * experiment.resets_under_original
    counts = {} if study.hosted else {"each parameter": changes * trials}
    for name in study.setpoints:
        each_run = len(experiment.setpoints.get(name, [])) + (name in experiment.reset_values)
        each_run = _STEPS_IN_A_PLAN if study.designs_experiments else each_run
        counts[name] = trials * (experiment.replicates * each_run + 1)
    for name in study.inputs if study.hosted else []:
        counts[name] = trials * (experiment.replicates * (experiment.steps + 2) + 1)
    roughly = "up to" if study.tunes_loop else "about"
    parts = [f"{name} {roughly} {count:,} times" for name, count in counts.items()]
    if study.rig.heartbeat and study.rig.kind == "tags":
        parts.append(f"{study.rig.heartbeat} up to {round(3600 / heartbeat.PERIOD_S):,} times an hour")
    return (
        f"In {trials} trial{'s' * (trials != 1)} it writes {', '.join(parts)}. "
        "Some panel controllers keep such values in memory that lasts about 100,000 writes."
    )


def before_watchdog_test(study: Study, info: RigInfo) -> str:
    changed = "the inputs from their safe values" if study.hosted else "the tuning"
    return (
        f"{_heading(info)}\n"
        f"It moves {changed} and the set-points by {watchdog_proof.NUDGE:.0%} of their ranges, stops the "
        f"heartbeat, and waits about {study.safety.watchdog_s:g} s for the PLC to put them back. If the PLC "
        "does not, labtuner does."
    )


def before_change(study: Study, info: RigInfo, present: Settings, new: Settings, purpose: str) -> str:
    """The question before `apply` or `restore`: each value as it is and as it will be."""
    old = shown_values(study, present)
    changes = [
        f"  {name}: {old.get(name, 'none')} -> {value}" for name, value in shown_values(study, new).items()
    ]
    changes += [
        f"  {name}: its safe value, {study.signals[name].safe:g}" for name in study.inputs if study.hosted
    ]
    return "\n".join([_heading(info), *changes, purpose])


def changed_meanwhile(study: Study, shown: Settings, changed: Settings) -> str:
    """The changes as a clause: "SP from 35 to 44"."""
    old = shown_values(study, shown)
    return ", ".join(f"{n} from {old.get(n, 'none')} to {v}" for n, v in shown_values(study, changed).items())


def of_unknown_tuning(study: Study, held: Settings) -> str:
    return (
        f"The rig holds {listed(study, held)}, which is neither this log's original tuning nor one of its "
        "trials'. Someone has changed it, or this may be another loop."
    )


def after_applying(study: Study, log: Path, number: int) -> str:
    """Where the tuning is now, and what is left for the user to do."""
    if not study.hosted:
        copy = (
            " Copy it into the PLC's project too, since a download or a restart can replace the live values."
        )
        return f"The rig holds the tuning of trial {number}.{copy * (study.rig.driver != 'sim')}"
    operate = f"labtuner operate {log} --trial {number}"
    if study.rig.kind in ("sim", "tags"):
        return (
            f"Nothing was left in the rig, and trial {number} is NOT controlling the plant: this controller "
            f"runs inside labtuner, so the rig cannot hold its tuning. To run it: {operate}"
        )
    return (
        f"The far side of the link has taken the tuning of trial {number}. If that is labtuner serve, "
        "it runs the controller only during experiments, and forgets the tuning when it stops. To run it, "
        f"use the plant's own link: {operate}"
    )


def _heading(info: RigInfo) -> str:
    kind = "SIMULATED" if info.simulated else "REAL PLANT"
    return f"labtuner will write to {info.description} ({kind}):" + (
        f"\nNOTE:{write_only_sentence(info)}" if info.write_only else ""
    )
