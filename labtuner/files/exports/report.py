"""One HTML page to hand over and to print. It loads nothing and runs nothing, and escapes every value."""

from pathlib import Path
from typing import Any

from labtuner.files.exports import figures
from labtuner.files.exports.contents import GENERATOR, Contents
from labtuner.files.exports.destination import first_bytes
from labtuner.files.exports.loop_parts import loop_parts, setting_units
from labtuner.files.exports.pages import render
from labtuner.lab.entries import awaited, in_words
from labtuner.loops.result import model as loop_model
from labtuner.loops.result.grids import grids_of_interaction
from labtuner.loops.result.text import point_in_words
from labtuner.loops.search.aim_report import aim_in_words
from labtuner.records import Trial
from labtuner.search.verdict.assurance import belief, plan_validation
from labtuner.study import Study
from labtuner.study.named_loops import of_loop
from labtuner.study.plotted_signals import PLOTS_AT_FIRST, signal_groups
from labtuner.summary import applied_sentence

_PLANT_SENTENCES = {
    "untouched": "Nothing was written to the rig.",
    "changed": "The rig may still hold a tuning under test: the original settings have not been put back.",
    "restored": "The original settings were put back and read back{unread}.",
    "restore_failed": "THE ORIGINAL SETTINGS COULD NOT BE PUT BACK. Check the rig, and see the events.",
    "applied": "{applied}",
}
_NO_LINK = "labtuner has no link to the rig. Each tuning was set by hand, and the results were told."
# A judgement of what fits a printed page. The other formats hold everything.
_COLUMNS_OF_NUMBERS = 7


def write(contents: Contents, path: Path) -> None:
    path.write_text(render("report.html", _template_variables(contents)), encoding="utf-8")


def is_unedited_export(path: Path) -> bool:
    return f'<meta name="generator" content="{GENERATOR}">'.encode() in first_bytes(path)


def _template_variables(contents: Contents) -> dict[str, Any]:
    """Returns the variables that report.html uses."""
    log, study, summary = contents.log, contents.study, contents.summary
    by_number: dict[int | None, Trial] = {trial.number: trial for trial in contents.trials}
    finished = [trial for trial in contents.trials if trial.finished]
    run = [trial for trial in contents.trials if trial.has_run]
    before = by_number.get(summary.original_trial)
    after = by_number.get(summary.recommended.trial if summary.recommended else None)
    told = [*study.context, *study.results]
    unread = f"that {', '.join(log.rig.write_only)} cannot be read" if log.rig and log.rig.write_only else ""
    return {
        **vars(contents),
        **_loop_variables(contents),
        "generator": GENERATOR,
        "rig": log.rig,
        "plant": _NO_LINK
        if study.rig.is_manual
        else _PLANT_SENTENCES[summary.plant].format(
            applied=applied_sentence(study, log.applied), unread=unread and f", except {unread}"
        ),
        "finished": finished,
        "voids": [event for event in contents.events if event.kind == "void"],
        "before": before,
        "after": after,
        "before_tuning": study.space.shown(before.tuning if before else log.present or {}),
        "change": _change(contents),
        "trace_figures": _trace_figures(contents, before, after),
        "belief": belief(summary.recommended.prediction) if summary.recommended else "",
        "validation_plan": after and plan_validation(log, after.number),
        "units": setting_units(summary),
        "applied": log.applied if summary.plant == "applied" and not study.hosted else None,
        "convergence": run
        and not study.designs_experiments
        and figures.convergence(study, run, after.number if after else None),
        "margin_figures": {n: figures.margins(study, run, n) for n in study.constraints if run},
        "trade_offs": [(each, figures.trade_off(study, each)) for each in summary.trade_offs],
        "context_at_hand": in_words(study, summary.context),
        "awaited": {number: awaited(log, number) for number in summary.awaiting},
        "exclusions": {event.trial: event.text for event in contents.events if event.kind == "excluded"},
        "told_columns": [
            told[at : at + _COLUMNS_OF_NUMBERS] for at in range(0, len(told), _COLUMNS_OF_NUMBERS)
        ],
        "told_samples": [(t.number, *each) for t in run for each in log.told(t.number).samples.items()],
        "listed_constraints": list(study.constraints)[:_COLUMNS_OF_NUMBERS],
        "listed_parameters": _listed_parameters(study),
        "points": {trial.number: point_in_words(trial.plan) for trial in contents.trials},
    }


def _listed_parameters(study: Study) -> dict[str, list[str]]:
    """The parameters in each column of the list of trials, by its heading. Each of [loops] has one column."""
    free = {each.name: each.name for each in study.space.free}
    if study.loops:
        own = {name: of_loop(name, free) for name in study.loops}
        return {f"{name}: {', '.join(each)}": list(each.values()) for name, each in own.items() if each}
    return (
        {name: [name] for name in free} if len(free) + len(study.constraints) <= _COLUMNS_OF_NUMBERS else {}
    )


def _trace_figures(contents: Contents, before: Trial | None, after: Trial | None) -> list[str]:
    study, log = contents.study, contents.log
    compared = {
        f"{label} (trial {trial.number})": traces
        for label, trial in (("before", before), ("recommended", after))
        if trial and (traces := log.traces(trial.number))
    }
    groups = list(signal_groups(study).items()) if compared else []
    if study.rig.is_manual:
        groups = [(name, []) for name, _ in groups if name in study.sampled]
    pages = [dict(groups[at : at + PLOTS_AT_FIRST]) for at in range(0, len(groups), PLOTS_AT_FIRST)]
    # Experiments that labtuner designs have steps of their own, so they cannot share axes.
    together = (
        [{label: runs} for label, runs in compared.items()] if study.designs_experiments else [compared]
    )
    planned = log.trial(after.number) if after and study.learns_model else None
    return [figures.traces(study, page, runs, planned) for runs in together for page in pages]


def _loop_variables(contents: Contents) -> dict[str, Any]:
    summary = contents.summary
    judged = summary.interaction or summary.loop
    return {
        "loop_parts": loop_parts(summary, contents.study),
        "aims": {name: aim_in_words(section) for name, section in contents.study.loop_sections.items()},
        "joint_grids": grids_of_interaction(summary.interaction) if summary.interaction else [],
        "peaks": {each.trial: each.peak or "unstable" for each in judged.trials} if judged else {},
        "robustness_caption": loop_model.ROBUSTNESS_CAPTION,
        "fit_caption": loop_model.FIT_CAPTION,
    }


def _change(contents: Contents) -> str:
    """Returns words such as "42.2% better" for the recommended tuning against the original one."""
    before, recommended = contents.summary.original_objective, contents.summary.recommended
    if not before or recommended is None or recommended.objective == before:
        return ""
    gain = contents.study.objective.sign * (before - recommended.objective) / abs(before)
    return f"{abs(gain):.1%} {'better' if gain > 0 else 'worse'}"
