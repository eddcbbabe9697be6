"""What [loop] supplies for a study: signals, parameters, objective and budget.

Whatever the study states stays.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from labtuner.errors import StudyError
from labtuner.study.fields import ProblemAt, validated
from labtuner.study.loop_section import FILTER, LoopSection
from labtuner.study.rig_section import Tag

UNBOUNDED = 1e9
"""Stands for "any value" in a range or a bound that labtuner finds for itself."""

MOST_SAMPLES = 20_000
"""No experiment that labtuner designs has more samples than this."""

FASTEST_SAMPLE_S = 0.02
"""Most links and PLCs can keep this up."""

SLOWEST_FIRST_SAMPLE_S = 60.0
"""While the time scale is not known, samples come at least this often."""

WORKING_SETPOINT = "SP_working"
"""The optional signal with the set-point that the block really uses, after its ramp and limits."""

DISTURBANCE = "DV"
"""The optional signal with a measured disturbance. It has no band, and may stand still."""

UNITS_OF_PV = ("PV", "SP", WORKING_SETPOINT)
"""A loop's signals that are in PV's unit. Where the study gives them no range, the band is their range."""

# Twice what a loop with the troubles of the field mostly needs. The search stops by itself well before.
_BUDGET = 12
# An operating point mostly needs one journey, and gets up to this many.
_FOR_EACH_POINT = 3

Table = dict[str, Any]


def with_loop_defaults(table: Mapping[str, Any], is_named: bool = False) -> Table:
    """A study's tables with those that [loop] supplies.

    A study with a [controller] is written by hand, and takes only `robustness` and `band` from [loop].
    `is_named` says that this is one of [loops], set out as a study of its own.
    """
    try:
        loop = validated(LoopSection, table["loop"], "loop")
    except StudyError as error:
        raise ProblemAt(error.key, error.problem) from None
    if loop.master and not is_named:
        problem = (
            f"a cascade is tuned as a whole; write [loops.{loop.master}], and [loops.NAME] for this loop"
        )
        raise ProblemAt("loop.master", problem)
    for key in () if is_named else sorted(table["loop"].keys() & {"mode", "automatic"}):
        raise ProblemAt(f"loop.{key}", f"is for one of several [loops]; write it as rig.{key}")
    if loop.automatic and not loop.mode and "rig" in table and "mode" not in table_in(table, "rig"):
        raise ProblemAt("loop.mode", "is missing; name the tag whose values `automatic` gives")
    if "controller" in table:
        for key in table["loop"].keys() - {"robustness", "band"}:
            raise ProblemAt(f"loop.{key}", "has no effect beside [controller]; remove one of the two")
        return dict(table)
    rig = table_in(table, "rig")
    tags = table_in(rig, "tags")
    defaults: Table = {
        "rig": {"driver": "none"},
        "experiment": {
            "sample_time_s": FASTEST_SAMPLE_S,
            "steps": MOST_SAMPLES,
        },
        # The model's load error decides. A trial's own score says how closely PV followed, in seconds.
        "objective": {"minimize": "max(PV) - min(PV)"}
        if loop.bump
        else {"minimize": "iae(SP, PV) / travel(SP)", "unit": "s"},
    }
    if "experiment" in table:
        defaults["objective"] = {"minimize": "iae(SP, PV)"}
    _require_limits(loop, table, tags)
    _require_one_aim(loop, table)
    filled = defaults | dict(table)

    signals: dict[str, Table] = {name: {"range": _span(tags, name, -UNBOUNDED)} for name in ("PV", "SP")}
    if "OP" in tags or not tags:
        signals["OP"] = {"range": list(loop.op_range), **({} if loop.bump else {"input": True})}
    if tags and "SP" not in tags:
        del signals["SP"]
    for name in (WORKING_SETPOINT, DISTURBANCE):
        if name in (*tags, *table_in(table, "signals")):
            signals[name] = {"range": _span(tags, name, -UNBOUNDED)}
    parameters = _parameters(loop, [*tags, *table_in(table, "parameters")], table_in(rig, "initial"), tags)
    for key, entries in (("signals", signals), ("parameters", parameters)):
        stated = table_in(table, key)
        merged = {name: _merged(entry, stated.get(name, {})) for name, entry in entries.items()}
        filled[key] = merged | {name: entry for name, entry in stated.items() if name not in merged}
    for name in filled["parameters"].keys() - parameters.keys():
        raise ProblemAt(f"parameters.{name}", f"is not one of the block's settings, {', '.join(parameters)}")
    if "experiment" not in table and not loop.master:
        # This only names what the experiments write. Its values come from each trial's plan.
        moved = "OP" if loop.bump else "SP"
        filled["experiment"]["setpoints"] = {moved: [[0, _any_value_of(filled["signals"][moved])]]}
    if isinstance(table.get("search", {}), dict):
        budget = _BUDGET + _FOR_EACH_POINT * len(loop.operating_points)
        filled["search"] = {"budget": budget} | table_in(table, "search")
    _require_reachable_points(loop, table, filled["signals"].get("SP"))
    return filled


def _require_limits(loop: LoopSection, table: Mapping[str, Any], tags: Table) -> None:
    if "rig" not in table:
        return
    if "experiment" not in table:
        if loop.step is None and not loop.master:
            raise ProblemAt("loop.step", "give the furthest that the set-point may be moved, in PV's unit")
        if loop.band is None:
            raise ProblemAt(
                "loop.band", "give the distance from the set-point at which PV trips, in PV's unit"
            )
    elif loop.bump:
        raise ProblemAt("loop.bump", "labtuner designs a bump test itself; remove [experiment]")
    if loop.bump and "mode" not in table_in(table, "rig"):
        raise ProblemAt(
            "rig.mode", "a bump test writes OP, so name the tag that shows that the loop is in manual"
        )
    for name in ("PV", "OP" if loop.bump else "SP"):
        if tags and name not in tags and not (name == "SP" and loop.master):
            raise ProblemAt(f"rig.tags.{name}", "a loop needs a tag of this name; add it")


def _require_reachable_points(loop: LoopSection, table: Mapping[str, Any], setpoint: Any) -> None:
    if loop.operating_points and "experiment" in table:
        problem = "labtuner designs the way to each point and the test there itself; remove [experiment]"
        raise ProblemAt("loop.operating_points", problem)
    span = setpoint.get("range") if isinstance(setpoint, dict) else None
    # A range that is no pair of rising numbers is reported with the signals.
    if isinstance(span, list) and [type(each) in (int, float) for each in span] == [True, True]:
        for point in (
            each for each in loop.operating_points if span[0] < span[1] and not span[0] <= each <= span[1]
        ):
            problem = f"{point:g} is outside the set-point's range, {span[0]:g} to {span[1]:g}"
            raise ProblemAt("loop.operating_points", problem)


def _require_one_aim(loop: LoopSection, table: Mapping[str, Any]) -> None:
    if loop.aim != "load" and "objective" in table:
        raise ProblemAt("loop.aim", "[objective] takes the place of the aim; remove one of the two")
    if loop.load is not None and loop.aim != "smooth" and not table.get("constraints"):
        problem = 'has no effect here; state aim = "smooth" and swing, or a limit on PV in [constraints]'
        raise ProblemAt("loop.load", problem)


def _parameters(loop: LoopSection, known: list[str], simulated: Table, tags: Table) -> dict[str, Table]:
    # A simulated PLC has no tags, and names its settings by giving their first values.
    known = known if set(known) & {"Kp", "PB"} and "PV" in known else [*known, *simulated]
    names = loop.tuning_names(known)
    signed = {*names} - {FILTER} if loop.form == "parallel" else {names[0]}
    parameters: dict[str, Table] = {
        name: dict(zip(("low", "high"), _span(tags, name, -UNBOUNDED if name in signed else 0), strict=True))
        for name in names
    }
    for name in names:
        tag = _tag(tags, name)
        if tag and "int" in (tag.type or "") and (tag.scale, tag.offset) == (1, 0):
            parameters[name]["type"] = "integer"
    # A derivative that the PLC has and that is not to be tuned is switched off.
    return parameters | {name: {"fixed": 0} for name in ("Td", "Kd") if name in known and name not in names}


def _tag(tags: Table, name: str) -> Tag | None:
    """None also for a tag with a mistake in it, which is reported when the rig is checked."""
    with suppress(StudyError):
        return validated(Tag, tags[name]) if name in tags else None
    return None


def _span(tags: Table, name: str, lowest: float) -> list[float]:
    """From `lowest` up, as far as the tag's type reaches."""
    tag = _tag(tags, name)
    if tag is None or "int" not in (tag.type or ""):
        return [lowest, UNBOUNDED]
    counts = np.iinfo(str(tag.type))
    # One count inside the ends, so that rounding in the scale cannot put a bound beyond them.
    low, high = sorted(
        count * tag.scale + tag.offset for count in (counts.min and counts.min + 1, counts.max - 1)
    )
    return [max(low, lowest), min(high, UNBOUNDED)]


def _any_value_of(signal: Any) -> Any:
    span = signal.get("range") if isinstance(signal, dict) else None
    return span[0] if isinstance(span, list) and span and type(span[0]) in (int, float) else 0


def _merged(default: Table, stated: Any) -> Any:
    if not isinstance(stated, dict):
        return stated
    return stated if stated.keys() & {"choices", "fixed"} else default | stated


def table_in(parent: Mapping[str, Any], key: str) -> Table:
    value = parent.get(key, {})
    if not isinstance(value, dict):
        raise ProblemAt(key, f"should be a table, such as {{ key = value }}, not {value!r}")
    return value
