"""The words in which an operator is asked before a write, and told when the plant could not be put back."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from labtuner.campaign.loop_bounds import loop_bounds, trip_limits
from labtuner.experiment import heartbeat, watchdog_proof
from labtuner.log import Log
from labtuner.loops.experiments.plc_pid import plc_pids
from labtuner.loops.experiments.stepping import lead_of
from labtuner.loops.experiments.way import STAIRS_PER_LEAD
from labtuner.loops.experiments.write_order import all_in_order, in_safe_order, way_back
from labtuner.loops.records import Route
from labtuner.records import Trial
from labtuner.rig import RigInfo, Settings
from labtuner.study import Study
from labtuner.study.each_loop import loops_of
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


def safe_settings(study: Study, original: Settings, route: Route | None = None) -> str:
    """All that has to be entered by hand if restoring fails: the settings and the safe inputs."""
    safe = {name: study.signals[name].safe or 0.0 for name in study.inputs if study.hosted}
    return listed(study, {**way_back(study, original, route), **safe}) + ", in this order" * bool(route)


def to_enter_by_hand(log: Log) -> str:
    """As `safe_settings`, for what a log owes its rig."""
    original = log.original or {}
    return safe_settings(
        log.study, log.study.space.tuning_in(original) if log.changed_only_tuning else original, log.route
    )


def before_experiments(study: Study, info: RigInfo, present: Settings) -> str:
    """The question before a campaign: what will be written, within which bounds, and how safely."""
    now = {name: f" (now {value})" for name, value in shown_values(study, present).items()}
    lines = [_heading(info)]
    for name, loop in loops_of(study).items():
        lines += [f"The loop {name}:"] * bool(name)
        lines += [f"  {tag}: {words}{now.get(tag, '')}" for tag, words in loop_bounds(loop, present).items()]
    for each in [] if study.tunes_loop else study.space.dimensions:
        if each.fixed is not None:
            allowed = f"held at {each.shown(each.fixed)}"
        elif each.levels:
            allowed = "one of " + ", ".join(str(each.shown(level)) for level in each.levels)
        else:
            allowed = f"{each.low:g} to {each.high:g} {each.unit}".strip()
        lines.append(f"  {each.name}: {allowed}{now.get(each.name, '')}")
    reset = study.experiment.reset_values
    for name in [] if study.designs_experiments else study.setpoints:
        values = [reset[name]] if name in reset else []
        values += [value for _, value in study.experiment.setpoints.get(name, [])]
        steps = ", then ".join(f"{value:g}" for value in values)
        lines.append(f"  {name}: {steps} {study.signals[name].unit}".rstrip() + now.get(name, ""))
    for name in study.inputs if study.hosted else []:
        signal = study.signals[name]
        span = f"{signal.range[0]:g} to {signal.range[1]:g} {signal.unit}".strip()
        lines.append(f"  {name}: {span} at each sample, and {signal.safe:g} between experiments")
    tested = [name for pid in plc_pids(study).values() if pid.can_be_tested for name in pid.scaling_names]
    if (free := [name for name in tested if study.space[name].fixed is None]) and not info.simulated:
        names = " and ".join(filter(None, [", ".join(free[:-1]), free[-1]]))
        lines.append(f"Before the first new tuning, it changes {names} a little, to see if the output leaps.")
    lines += _protection(study, info, present)
    if mistake := unmeetable_reset(study, present):
        lines.append(f"WARNING: {mistake.key} {mistake.problem}.")
    if study.experiment.prompt:
        lines.append(f"Before each experiment it waits for you: {study.experiment.prompt}")
    if len(study.loops) > 1:
        lines.append("It writes one loop at a time and reads it back. If any fails, all go back, in reverse.")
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
    trips = trip_limits(study, present)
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
    for loop in loops_of(study).values() if study.designs_experiments else ():
        if loop.section.operating_points:
            stair = lead_of(*loop.study.step_and_band) / STAIRS_PER_LEAD
            parts.append(
                f"and {loop.tag('SP')} once more for each {stair:.2g} to an operating point and back"
            )
    if study.rig.heartbeat and study.rig.kind == "tags":
        parts.append(f"{study.rig.heartbeat} up to {round(3600 / heartbeat.PERIOD_S):,} times an hour")
    return (
        f"In {trials} trial{'s' * (trials != 1)} it writes {', '.join(parts)}. "
        "Some panel controllers keep such values in memory that lasts about 100,000 writes."
    )


def before_watchdog_test(study: Study, info: RigInfo) -> str:
    changed = "the inputs from their safe values" if study.hosted else "the tuning"
    moves = f"{changed} and the set-points by {watchdog_proof.NUDGE:.0%} of their ranges"
    if study.tunes_loop:
        moves = f"the tuning by {watchdog_proof.NUDGE:.0%}, and each set-point by that share of its band"
    return (
        f"{_heading(info)}\n"
        f"It moves {moves}, stops the "
        f"heartbeat, and waits about {study.safety.watchdog_s:g} s for the PLC to put them back. If the PLC "
        "does not, labtuner does."
    )


def before_change(
    study: Study, info: RigInfo, present: Settings, new: Settings, purpose: str, route: Route | None = None
) -> str:
    """The question before `apply` or `restore`: each value as it is and as it will be."""
    old = shown_values(study, present)
    if route and len(order := list(in_safe_order(study, present, new, route))) > 1:
        new = all_in_order(study, present, new, route)
        purpose = (
            f"It writes the loops in this order, and reads each back: {', then '.join(order)}.\n{purpose}"
        )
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
