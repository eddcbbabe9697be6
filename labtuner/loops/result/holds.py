"""Where a loop's result holds: the range that its traces have tested, and the loops round it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from labtuner.loops.blocks.signal_path import lagged
from labtuner.loops.experiments.journey_trace import at_the_point
from labtuner.loops.records import Holds, LoopModel, LoopReport
from labtuner.records import Advice, Array, Trace, Trial
from labtuner.strategy import Evidence
from labtuner.study.each_loop import StudyLoop, loops_of

# A signal is tested as far as it stayed for a quarter of one hold. A hold lasts over three response times,
# so OP's kick after a step does not count.
_DWELLING = (0.25, 0.75)
# A set-point that stays for less than this share of a trace is on a ramp, or follows a master.
_SHORTEST_HOLD = 0.01
# For white noise, this quantile of the changes between samples is 2.8 standard deviations.
_SCATTER = 0.95
# A range is given to at least this share of its width.
_PRECISION = 1 / 40

_ALONE = (
    "The plant's other loops must keep the tunings and the modes that they had. labtuner does not know them, "
    "so retuning a master, a slave or a neighbour of this loop voids the result. To tune such loops "
    "together, name them all under [loops]."
)

_HOLD = "hold"
"""A column that changes whenever any loop of the study is stepped."""

_Ranges = dict[str, list[float]]


def with_holds(evidence: Evidence, advice: Advice) -> Advice:
    """The advice of strategy `loop`, with `holds` for each loop that has a model."""
    loops = loops_of(evidence.study)
    reports = {"": advice.loop} if advice.loop else advice.loops
    settings = {name: loops[name].tagged(_intended(report)) for name, report in reports.items()}
    done = {}
    for name, report in reports.items():
        loop = loops[name]
        others = {tag: value for other in settings.keys() - {name} for tag, value in settings[other].items()}
        neighbours = {tag: others[tag] for tag in evidence.study.space.names if tag in others}
        tags = {role: loop.tag(role) for role in ("SP", "PV", "OP")}
        tests = _tests(loop, evidence.trials) if report.model else []
        holds = holds_of(tests, report, tags, neighbours if name else None, is_master=loop.slave is not None)
        done[name] = replace(report, holds=holds)
    return replace(advice, loop=done.pop("", None), loops=done)


def holds_of(
    traces: Sequence[Trace],
    report: LoopReport,
    tags: Mapping[str, str] | None = None,
    neighbours: Mapping[str, float] | None = None,
    is_master: bool = False,
) -> Holds | None:
    """For the result in `report`. `traces` have PV, OP if that is known, and SP if they were in automatic.

    `tags` has the study's names for those three, where they differ. `neighbours` is None for a single loop.
    """
    level = "SP" if any("SP" in trace.columns for trace in traces) else "PV"
    lag_s = 0.0 if is_master else _lag_s(report.model)
    found = [_dwelling(_as_it_acted(each, lag_s), level) for each in traces]
    stretches = _joined([each for each in found if level in each], level)
    stretches = [each for each in stretches if _has_a_model(each[level], report)]
    if not stretches:
        return None
    tested, scatter = _hull(stretches), {}
    for role, (low, high) in tested.items():
        digits = -math.floor(math.log10(max(_PRECISION * (high - low), 1e-5 * abs(high), 1e-9)))
        for ranges in (each for each in (tested, *stretches) if role in each):
            ranges[role] = [round(end, digits) + 0.0 for end in ranges[role]]
        scatter[role] = 10.0**-digits + min(_scatter(each.columns.get(role, np.empty(0))) for each in traces)
    points = [each.setpoint for each in report.operating_points if each.model]
    named = {role: (tags or {}).get(role, role) for role in tested}
    return Holds(
        {named[role]: ends for role, ends in tested.items()},
        {named[role]: size for role, size in scatter.items()},
        points,
        dict(neighbours or {}),
        f"{_range_in_words(stretches, points)} {_neighbours_in_words(neighbours)}",
    )


def _intended(report: LoopReport) -> dict[str, float]:
    best = report.recommended or report.untried or report.present
    return best.tuning if best else {}


def _tests(loop: StudyLoop, trials: Sequence[Trial]) -> list[Trace]:
    """A trial that tripped shows where the loop went, and not where it works, so it counts only alone."""
    tests = []
    for trial in [each for each in trials if each.status == "completed" and each.traces] or trials:
        for whole in filter(None, (at_the_point(loop.whole, trial.plan, each) for each in trial.traces)):
            columns = loop.own(whole.columns)
            if trial.plan and trial.plan.moves == "OP":
                columns.pop("SP", None)
            elif loop.name:
                changes = np.diff([whole.columns[name] for name in loop.whole.setpoints]).any(axis=0)
                columns[_HOLD] = np.r_[0.0, np.cumsum(changes)]
            tests.append(Trace(whole.time_s, columns))
    return tests


def _lag_s(model: LoopModel | None) -> float:
    """The sum of the process's lags. 0 unless it comes to rest by itself."""
    return model.denominator[-2] / model.denominator[-1] if model and model.kind == "self-regulating" else 0.0


def _as_it_acted(trace: Trace, lag_s: float) -> Trace:
    """With OP as the process's lags have let it through, and SP no further out than PV came.

    A tuning is designed for the gain where the plant would rest at its set-points. OP goes well beyond that
    for as long as it has to hurry PV along, and the gain there may be another.
    """
    columns = dict(trace.columns)
    if "SP" in columns and np.isfinite(columns["PV"]).any():
        reached = np.r_[columns["PV"], columns["SP"][0]]
        columns.setdefault(_HOLD, columns["SP"])
        columns["SP"] = columns["SP"].clip(np.nanmin(reached), np.nanmax(reached))
    known = np.isfinite(columns.get("OP", np.nan)) & (np.diff(trace.time_s, prepend=-np.inf) > 0)
    if lag_s and known.sum() > 1:
        time_s = trace.time_s[known]
        columns["OP"] = np.interp(trace.time_s, time_s, lagged(time_s, columns["OP"][known], lag_s))
    return Trace(trace.time_s, columns)


def _dwelling(trace: Trace, level: str) -> _Ranges:
    """The ranges of the level and of OP over a trace's holds. A sample counts for as long as it lasts."""
    time_s, columns = trace.time_s, trace.columns
    if len(trace) < 2:
        return {}
    signals = {level: columns.get("SP", columns["PV"])} | ({"OP": columns["OP"]} if "OP" in columns else {})
    stepped = next(columns[name] for name in (_HOLD, "SP", "OP", "PV") if name in columns)
    changes = np.flatnonzero(np.diff(stepped)) + 1
    held_s = np.diff(time_s[np.r_[0, changes]])
    ends = changes[held_s >= _SHORTEST_HOLD * (time_s[-1] - time_s[0])]
    lasting_s = np.diff(time_s, append=time_s[-1])
    found = [
        {role: _quantiles(values[known], lasting_s[known])}
        for hold in np.split(np.arange(len(time_s)), ends)
        for role, values in signals.items()
        if len(known := hold[np.isfinite(values[hold]) & (lasting_s[hold] > 0)])
    ]
    return _hull(found)


def _quantiles(values: Array, lasting_s: Array) -> list[float]:
    order = np.argsort(values)
    shares = np.cumsum(lasting_s[order]) / lasting_s.sum()
    return [float(each) for each in values[order][np.searchsorted(shares, _DWELLING)]]


def _scatter(values: Array) -> float:
    changes = np.abs(np.diff(values[np.isfinite(values)]))
    return float(np.quantile(changes, _SCATTER)) if len(changes) else math.inf


def _hull(parts: Sequence[_Ranges]) -> _Ranges:
    ends = {role: [end for part in parts for end in part.get(role, ())] for role in ("SP", "PV", "OP")}
    return {role: [min(each), max(each)] for role, each in ends.items() if each}


def _joined(parts: Sequence[_Ranges], level: str) -> list[_Ranges]:
    """By rising level, with those that overlap made one."""
    joined: list[_Ranges] = []
    for part in sorted(parts, key=lambda each: each[level]):
        if joined and part[level][0] <= joined[-1][level][1]:
            part = _hull([joined.pop(), part])
        joined.append(part)
    return joined


def _has_a_model(levels: list[float], report: LoopReport) -> bool:
    """Not where the report has operating points, and the one nearest to these levels has no model."""
    nearest = min(
        report.operating_points, key=lambda each: abs(each.setpoint - sum(levels) / 2), default=None
    )
    return nearest is None or nearest.model is not None


def _range_in_words(stretches: Sequence[_Ranges], points: Sequence[float]) -> str:
    ranges = "; and ".join(
        ", with ".join(
            f"{role} from {low:.10g} to {high:.10g}" if low < high else f"{role} at {low:.10g}"
            for role, (low, high) in each.items()
        )
        for each in stretches
    )
    listed = ", ".join(f"{each:g}" for each in points)
    where = f", round the operating point{'s' * (len(points) > 1)} {listed}" if points else ""
    between = " What lies between these was at most passed through." * (len(stretches) > 1)
    return f"The result holds where it was tested{where}: for {ranges}.{between}"


def _neighbours_in_words(neighbours: Mapping[str, float] | None) -> str:
    if neighbours is None:
        return _ALONE
    if not neighbours:
        return "It relies on the plant's other loops staying as they were."
    settings = ", ".join(f"{tag} = {value:.6g}" for tag, value in neighbours.items())
    return f"It relies on {settings}, and on any loop outside the study staying as it was."
