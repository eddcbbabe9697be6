"""A summary as a notebook shows it: a piece of HTML with its plots inside."""

from contextlib import suppress
from typing import Any

from labtuner.errors import LabtunerError
from labtuner.files.exports import figures
from labtuner.files.exports.loop_parts import loop_parts, setting_units
from labtuner.files.exports.pages import render
from labtuner.log import Log
from labtuner.loops.result.grids import grids_of_interaction
from labtuner.summary import Summary


def summary_html(summary: Summary) -> str:
    """The units and the plot of the trials come from the log, and are left out if that has gone."""
    logged: dict[str, Any] = {"study": None, "units": {}, "convergence": "", "changed": False}
    with suppress(LabtunerError, OSError), Log.open(summary.log) as log:
        # A relative path may lead to another campaign once the notebook has changed its folder.
        if log.study.name == summary.name:
            logged = _from_log(log, summary)
    study, units = logged["study"], logged["units"]
    variables = {
        "summary": summary,
        "units": units | setting_units(summary),
        "loop_parts": loop_parts(summary, study),
        "joint_grids": grids_of_interaction(summary.interaction) if summary.interaction else [],
        "trade_offs": [(each, figures.trade_off(study, each)) for each in summary.trade_offs],
    }
    return render("notebook.html", logged | variables)


def _from_log(log: Log, summary: Summary) -> dict[str, Any]:
    study, run = log.study, [trial for trial in log.trials() if trial.has_run]
    recommended = summary.recommended.trial if summary.recommended else None
    units = {name: each.unit for name, each in study.quantities.items()}
    return {
        "study": study,
        "units": units | {each.name: each.unit for each in study.space.dimensions},
        "convergence": run and not study.designs_experiments and figures.convergence(study, run, recommended),
        "changed": (len(run), log.awaiting()) != (summary.trials, summary.awaiting),
    }
