"""A log's trials as plain text."""

from labtuner.campaign.questions import listed
from labtuner.lab.entries import in_words
from labtuner.log import Log
from labtuner.loops.result.text import point_in_words
from labtuner.records import LogEvent, Trial
from labtuner.study import Study
from labtuner.system.plurals import counted


def trial_line(study: Study, trial: Trial) -> str:
    """Returns one line with the trial's objective, whether it was feasible, its results and its margins."""
    parts: list[str] = ["ended early" if trial.ended_early else trial.status]
    if study.tunes_loop and (not study.has_own_aim or trial.awaits_model):
        # Such a trial is judged on the model, and its own score is not comparable with the others'.
        parts.append(listed(study, trial.tuning))
    elif trial.score and trial.score.objective is not None:
        parts = [f"{trial.score.objective:10.5g} {study.objective.unit}".rstrip()]
        verdict = "feasible  " if trial.score.feasible else "INFEASIBLE"
        parts.append(verdict if trial.finished else "waiting   ")
    if study.rig.is_manual:
        parts.append(listed(study, trial.tuning))
    parts += [in_words(study, values, digits=6) for values in (trial.results, trial.context) if values]
    if trial.score:
        margins = trial.score.margins.items()
        parts += [
            f"{name} margin {margin:.3g} {study.constraint_unit(name)}".rstrip() for name, margin in margins
        ]
    remarks = [
        {"search": "", "present": "present tuning", "operator": "operator's"}.get(trial.origin, trial.origin),
        point_in_words(trial.plan),
        "excluded" if trial.excluded else "",
        counted(trial.late_samples, "late sample") if trial.late_samples else "",
        counted(trial.failed_solves, "failed solve") if trial.failed_solves else "",
    ]
    if any(remarks):
        parts.append(f"({', '.join(filter(None, remarks))})")
    return f"Trial {trial.number:<3} " + "  ".join(parts)


def trials_text(log: Log) -> str:
    """Returns a line for each trial. Below it is a line for each of its experiments that was void."""
    study, lines = log.study, []
    voids: dict[int | None, list[LogEvent]] = {}
    for event in log.events():
        if event.kind == "void":
            voids.setdefault(event.trial, []).append(event)
    for trial in log.trials():
        lines.append(trial_line(study, trial))
        lines += [f"  {event.text}" for event in voids.pop(trial.number, [])]
    lines += [event.text for events in voids.values() for event in events]
    return "".join(f"{line}\n" for line in lines)
