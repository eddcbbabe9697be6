"""The report's figures. Each function that draws one returns it as an SVG data URL, for an <img> tag.

Marker shapes and dashes tell things apart, so that a figure can be printed in black and white.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from labtuner.files.exports.drawing import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    as_data_url,
    label_axis,
    panels,
    with_unit,
)
from labtuner.records import Trace, TradeOff, Trial
from labtuner.study import Study
from labtuner.study.plotted_signals import backed_off_limits, limits_of

# The shape, edge colour and fill colour for each outcome of a trial.
_MARKERS = {
    "feasible": ("o", BLUE, BLUE),
    "feasible, imported": ("o", GREY, "white"),
    "infeasible": ("^", ORANGE, "white"),
    "tripped": ("x", RED, RED),
    "ended early": ("v", ORANGE, ORANGE),
    "waiting": ("D", PURPLE, "white"),
    "excluded": ("s", GREY, "white"),
}
# These two are judgements of what stays legible on a printed page.
_MAX_REPLICATES_DRAWN = 5
_SMALL_MARKERS_FROM_TRIALS = 150
# One unstable loop can cost a thousand times the others, which would flatten them all on a linear axis.
# The axis is logarithmic when the largest objective is this many times the smallest; also a judgement.
_LOG_AXIS_RATIO = 30


def convergence(study: Study, trials: Sequence[Trial], recommended: int | None) -> str:
    """The objective of each trial, with the best feasible one so far as a line."""
    figure, (axes,) = panels(1, 2.9)
    objectives = {t.number: t.score.objective for t in trials if t.score and t.score.objective is not None}
    feasible = [
        t.number for t in trials if _kind(t) == "feasible" and t.origin not in ("validation", "imported")
    ]
    if feasible:
        sign = study.objective.sign
        best = sign * np.minimum.accumulate([sign * objectives[number] for number in feasible])
        line = [*feasible, trials[-1].number], [*best, best[-1]]
        axes.step(*line, where="post", color=BLUE, linewidth=1, label="best feasible so far")
    _mark_trials(
        axes, trials, lambda trial: objectives.get(trial.number), worst_on_top=study.objective.sign > 0
    )
    axes.set_xlim(0, trials[-1].number + 1)
    if recommended in objectives:
        spot = recommended, objectives[recommended]
        axes.plot(*spot, "o", markersize=13, color="black", fillstyle="none", label="recommended")
    _fit_scale(axes, list(objectives.values()))
    label_axis(axes, "objective", study.objective.unit)
    return as_data_url(figure, "trial")


def margins(study: Study, trials: Sequence[Trial], constraint: str) -> str:
    """Each trial's distance to the limit of one constraint."""
    figure, (axes,) = panels(1, 2.2)
    axes.axhline(0, color=RED, linestyle="--", linewidth=1, label="limit")
    known = {
        t.number: t.score.margins[constraint] for t in trials if t.score and constraint in t.score.margins
    }
    # On the edge, a margin that is only awaited would look like a limit that was passed.
    _mark_trials(axes, [t for t in trials if t.finished or t.number in known], lambda t: known.get(t.number))
    axes.set_xlim(0, trials[-1].number + 1)
    label_axis(axes, "margin", study.constraint_unit(constraint))
    return as_data_url(figure, "trial")


def trade_off(study: Study | None, cost: TradeOff) -> str:
    """The best objective that the model expects against where the limit lies. The study gives the units."""
    figure, (axes,) = panels(1, 2.9)
    expected, doubt = np.array(cost.objectives), 2 * np.array(cost.objective_sds)
    axes.plot(cost.limits, expected, color=BLUE, linewidth=1.3, label="best expected")
    band = expected - doubt, expected + doubt
    axes.fill_between(cost.limits, *band, color=BLUE, alpha=0.15, linewidth=0, label="± 2 standard errors")
    axes.axvline(cost.limit, color=RED, linestyle="--", linewidth=1, label="stated limit")
    for label, imported, marker, face in (
        ("run here", False, "o", "black"),
        ("imported", True, "s", "white"),
    ):
        if points := [(each.value, each.objective) for each in cost.trials if each.imported == imported]:
            (line,) = axes.plot(*np.array(points).T, marker, color="black", label=label)
            line.set(markerfacecolor=face, markersize=4.5)
    _fit_scale(axes, [*band[0], *band[1], *(each.objective for each in cost.trials)])
    label_axis(axes, "objective", study.objective.unit if study else "")
    unit = study.constraint_unit(cost.constraint) if study and cost.constraint in study.constraints else ""
    side = "upper" if cost.side == "high" else "lower"
    return as_data_url(figure, with_unit(f"{side} limit of {cost.constraint}", unit))


def traces(
    study: Study,
    groups: Mapping[str, Sequence[str]],
    runs: Mapping[str, Sequence[Trace]],
    planned: Trial | None,
) -> str:
    """A panel against time for each signal of `groups`, with its set-points.

    `runs` has the traces by legend entry, and the last is in colour. `planned` may have an MPC's plan.
    """
    figure, every = panels(len(groups), 0.6 + 1.35 * len(groups))
    for axes, (name, setpoints) in zip(every, groups.items(), strict=True):
        for position, (label, replicates) in enumerate(runs.items(), 1):
            last = position == len(runs)
            for trace in replicates[:_MAX_REPLICATES_DRAWN]:
                (drawn,) = axes.plot(
                    trace.time_s,
                    trace.columns.get(name, np.full(len(trace), np.nan)),
                    color=BLUE if last else GREY,
                    linestyle="-" if last else "-.",
                    linewidth=1.3,
                    drawstyle="default" if name in study.outputs else "steps-post",
                    label=f"{label}, samples" if name in study.sampled else label,
                )
                if name in study.sampled:
                    drawn.set(
                        linestyle="none", marker="o", markersize=5, fillstyle="full" if last else "none"
                    )
            for each in (each for each in setpoints if last and each in replicates[0].columns):
                line = replicates[0].time_s, replicates[0].columns[each]
                axes.step(*line, where="post", color="black", linewidth=0.8, label=f"set-point {each}")
        if planned is not None:
            _draw_plan(axes, study, name, planned)
        for limit in limits_of(study, name):
            axes.axhline(limit, color=RED, linestyle="--", linewidth=1, label="limit")
        shown = axes.get_ylim()
        for trip in study.signals[name].trip or ():
            if shown[0] <= trip <= shown[1]:
                axes.axhline(trip, color="black", linestyle=":", linewidth=1, label="trip limit")
        label_axis(axes, name, study.signals[name].unit)
    return as_data_url(figure, "time (s)")


def _fit_scale(axes: Axes, objectives: Sequence[float]) -> None:
    if objectives and min(objectives) > 0 and max(objectives) > _LOG_AXIS_RATIO * min(objectives):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")


def _draw_plan(axes: Axes, study: Study, name: str, trial: Trial) -> None:
    if (model := trial.model) is None:
        return
    limits = [values for signal, values in backed_off_limits(study, model, trial.tuning) if signal == name]
    lines = [("the MPC's plan", PURPLE, model.plan.get(name, []))]
    for label, colour, values in lines + [("limit with back-off", ORANGE, each) for each in limits]:
        time_s = study.experiment.sample_time_s * np.arange(len(values))
        axes.plot(time_s, values, color=colour, linestyle=":", linewidth=1.3, label=label)


def _kind(trial: Trial) -> str:
    """That a trial kept the limits elsewhere does not show that it keeps them here."""
    return (
        "feasible, imported" if (trial.outcome, trial.origin) == ("feasible", "imported") else trial.outcome
    )


def _mark_trials(
    axes: Axes, trials: Sequence[Trial], value: Callable[[Trial], float | None], worst_on_top: bool = False
) -> None:
    """A trial that has no value, as after a trip, is marked on the edge where the worst values lie."""
    for kind, (marker, edge, face) in _MARKERS.items():
        points = [(trial.number, value(trial)) for trial in trials if _kind(trial) == kind]
        known = [(number, at) for number, at in points if at is not None]
        on_edge = [(number, float(worst_on_top)) for number, at in points if at is None]
        for group, transform in ((known, axes.transData), (on_edge, axes.get_xaxis_transform())):
            if group:
                (line,) = axes.plot(*np.array(group).T, marker, label=kind, transform=transform)
                line.set(
                    color=edge,
                    markerfacecolor=face,
                    markersize=6 if len(trials) < _SMALL_MARKERS_FROM_TRIALS else 3.5,
                )
                line.set(
                    markeredgewidth=1.8 if kind == "tripped" else 1, clip_on=False, zorder=3, in_layout=False
                )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
