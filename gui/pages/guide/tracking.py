"""The guide's steps for an MPC that holds outputs at set-points. None of them asks for a formula."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

from labtuner.errors import StudyError
from labtuner.study.learnt_defaults import LEARNT_MPC
from labtuner.system.durations import in_words
from labtuner.system.plurals import counted

from ...backend.draft import Draft
from ...forms.field_text import is_number
from ...forms.model_names import input_rows, state_rows
from ...forms.parts import Derived, Field, Form, GivenRows, Group, NamedRows, names_in
from . import tracking_entries as entries
from .steps import NamesFromModel, Step, lacking

TRACKING = "tracking"
"""The draft's guide while these steps are in use. The study alone cannot say so until it has an aim."""

_ROLES = {
    entries.HELD: "Held at a set-point",
    entries.WATCHED: "Only kept within limits",
    entries.DISTURBANCE: "Measured disturbance",
}
_STEPS_EXAMPLE = "0: 25, 600: 28"


def tracks(draft: Draft) -> bool:
    return draft.begun_in == TRACKING and draft.get("controller.kind") == LEARNT_MPC


def outputs_step(columns: Mapping[str, Field]) -> Step:
    """`columns` are those of the form for signals, by their keys."""
    hint = "A disturbance is measured and cannot be driven, like a feed's flow. The MPC acts on it at once."
    role = Field(
        "role", "Role", hint, "choice", choices=_ROLES, derived=Derived(entries.role, entries.set_role)
    )
    span = replace(columns["range"], hint="Its usual span. A set-point must lie within it.")
    trip = replace(columns["trip"], hint="Outside these the inputs go to their safe values at once.")
    noise = replace(columns["noise"], hint="The sensor's standard deviation, if known. A simulator adds it.")
    fields = [role, columns["unit"], span, trip, noise]
    rows = NamedRows("signals", "signal", fields, {}, shows=lambda d, name: name in entries.measured(d))
    introduction = "What is measured: the outputs, and any disturbances. labtuner adds the set-points itself."

    def needs(draft: Draft) -> list[str]:
        ranges = {f"signals.{name}.range": f"range of {name}" for name in entries.measured(draft)}
        return lacking(draft, ranges) + ["an output to hold"] * (not entries.setpoints(draft))

    return Step(
        Form("Outputs", ("signals", "controller.disturbances"), introduction, [rows], tracks),
        needs,
        names=NamesFromModel("signals", "Which of the plant's states are measured?", state_rows),
        wide=True,
    )


def inputs_step(columns: Mapping[str, Field]) -> Step:
    safe = replace(
        columns["safe"], hint="Where it is left between trials and after a trip. Trials start here."
    )
    span = replace(columns["range"], hint="Nothing is ever written outside it.")
    fields = [columns["unit"], span, safe, replace(columns["max_rate"], visible_if=lambda _: True)]
    rows = NamedRows("signals", "input", fields, {"input": True}, shows=lambda d, n: n in entries.inputs(d))

    def needs(draft: Draft) -> list[str]:
        wanted = {
            f"signals.{name}.{key}": f"{what} of {name}"
            for name in entries.inputs(draft)
            for key, what in (("range", "range"), ("safe", "safe value"))
        }
        return lacking(draft, wanted) if wanted else ["an input"]

    return Step(
        Form(
            "Inputs",
            (),
            "What the MPC drives: valves, or the set-points of loops in the PLC.",
            [rows],
            tracks,
        ),
        needs,
        _inputs_in_words,
        names=NamesFromModel("signals", "Which of the plant's inputs does the MPC drive?", input_rows),
        wide=True,
        more_keys=lambda draft: [f"signals.{name}" for name in entries.inputs(draft)],
    )


def _inputs_in_words(draft: Draft, _: Mapping[str, float]) -> str:
    """The time for the whole range shows at a glance a rate that was typed in the wrong unit."""
    lines = []
    for name in entries.inputs(draft):
        span, rate = _interval(draft, f"signals.{name}.range"), draft.get(f"signals.{name}.max_rate")
        if span and is_number(rate) and rate > 0 and is_number(crossing_s := (span[1] - span[0]) / rate):
            lines.append(f"{name} takes at least {in_words(crossing_s)} to cross its range.")
    held, driven = len(entries.setpoints(draft)), len(entries.inputs(draft))
    if 0 < driven < held:
        lines.append(
            f"{counted(driven, 'input')} cannot hold {held} outputs at any set-points you choose. "
            "The MPC then gives way where that costs the aim least."
        )
    return "\n".join(lines)


def schedule_step() -> Step:
    length = "Leave time for the outputs to settle after each step."
    timing = [
        Field("experiment.sample_time_s", "Sample time", "The time between the MPC's moves.", unit="s"),
        Field("experiment.steps", "Length of a trial", length, unit="samples"),
    ]
    hint = "Each value holds until the next."
    steps = Field(
        "", "Time (s): value, …", hint, "schedule", placeholder=f"such as {_STEPS_EXAMPLE}", width=40
    )
    rest = Field(
        "experiment.reset.hold_s",
        "Rest before a trial",
        "The inputs stay at their safe values for this long, so that all trials start alike.",
        unit="s",
        placeholder="0",
        derived=Derived(lambda draft, _: draft.get("experiment.reset.hold_s"), entries.set_rest),
        visible_if=lambda draft: draft.get("rig.driver") != "sim" or draft.has("experiment.reset"),
    )
    parts: list[Group | GivenRows] = [
        Group("", [*timing, rest]),
        GivenRows("Set-points", _schedules, [steps]),
    ]
    introduction = (
        "Each tuning is put to this test. Step the set-points over the range in which they will be used."
    )

    def needs(draft: Draft) -> list[str]:
        wanted = {field.key: field.label for field in timing}
        return lacking(draft, wanted | {key: f"set-point of {n}" for n, key in _schedules(draft).items()})

    form = Form("Test", ("experiment",), introduction, parts, tracks)
    return Step(form, needs, _test_in_words, wide=True, mistake=_mistake_in_schedules)


def _schedules(draft: Draft) -> dict[str, str]:
    """The key of each schedule, by the output that follows it, or else by its own name."""
    pairs = entries.setpoints(draft)
    others = {name: name for name in names_in(draft, "experiment.setpoints") if name not in pairs.values()}
    return {name: f"experiment.setpoints.{setpoint}" for name, setpoint in (pairs | others).items()}


def _duration_s(draft: Draft) -> float | None:
    sample_time_s, steps = draft.get("experiment.sample_time_s"), draft.get("experiment.steps")
    known = all(is_number(each) and each > 0 for each in (sample_time_s, steps))
    return float(sample_time_s * steps) if known and is_number(sample_time_s * steps) else None


def _test_in_words(draft: Draft, _: Mapping[str, float]) -> str:
    return (
        f"A trial lasts {in_words(length_s)}, or {length_s:g} s." if (length_s := _duration_s(draft)) else ""
    )


def _mistake_in_schedules(draft: Draft) -> StudyError | None:
    for name, key in _schedules(draft).items():
        if draft.has(key) and (problem := _problem_of_schedule(draft, name, draft.get(key))):
            return StudyError(key, problem)
    return None


def _problem_of_schedule(draft: Draft, name: str, steps: Any) -> str:
    if not (isinstance(steps, list) and steps and all(map(_is_pair, steps))):
        return f"write each step as its time in seconds, a colon and its value, as in {_STEPS_EXAMPLE}"
    if steps[0][0] != 0:
        return f"begin with the set-point at time 0, as in {_STEPS_EXAMPLE}"
    for (earlier_s, _), (later_s, _) in pairwise(steps):
        if later_s <= earlier_s:
            return f"the step at {later_s:g} s follows one at {earlier_s:g} s; write them in order of time"
    if (length_s := _duration_s(draft)) and steps[-1][0] >= length_s:
        return f"the step at {steps[-1][0]:g} s would never be tried, as a trial ends at {length_s:g} s"
    for key, what in (("range", "range"), ("trip", "trip limits")):
        if ends := _interval(draft, f"signals.{name}.{key}"):
            for value in (value for _, value in steps if not ends[0] <= value <= ends[1]):
                return f"{value:g} is outside the {what} of {name}, {ends[0]:g} to {ends[1]:g}"
    return ""


def aim_step() -> Step:
    tolerance = Field(
        "",
        "Error of equal concern",
        "In the output's own unit",
        derived=Derived(entries.tolerance, entries.set_tolerance),
    )
    errors = GivenRows(
        "How much each error matters",
        lambda draft: {name: f"objective.{name}" for name in entries.setpoints(draft)},
        [tolerance],
        "Give errors that would bother you equally. An output with a smaller one is held more tightly.",
        lambda draft: len(entries.setpoints(draft)) > 1,
    )
    limits = GivenRows(
        "Limits",
        _limits,
        [
            Field(key, label, "", placeholder="none")
            for key, label in (("low", "At least"), ("high", "At most"))
        ],
        "The MPC steers clear of these, and the recommended tuning must keep them. Passing one is no trip.",
    )

    def needs(draft: Draft) -> list[str]:
        asked = errors.visible_if(draft) and not entries.has_own_objective(draft)
        held = entries.setpoints(draft) if asked else ()
        return [
            f"error of equal concern for {name}" for name in held if entries.tolerance(draft, name) is None
        ]

    form = Form("Aim", ("objective", "constraints"), "What makes a tuning good.", [errors, limits], tracks)
    return Step(form, needs, _aim_in_words, wide=True, mistake=_mistake_in_limits)


def _limits(draft: Draft) -> dict[str, str]:
    outputs = [name for name in entries.measured(draft) if entries.role(draft, name) != entries.DISTURBANCE]
    return {name: f"constraints.{entries.limit_of(name)}" for name in outputs}


def _mistake_in_limits(draft: Draft) -> StudyError | None:
    for name, key in _limits(draft).items():
        low, high = draft.get(f"{key}.low"), draft.get(f"{key}.high")
        if is_number(low) and is_number(high) and low >= high:
            return StudyError(key, f"{name} cannot be at least {low:g} and at most {high:g}")
    return None


def _aim_in_words(draft: Draft, _: Mapping[str, float]) -> str:
    lines = []
    for name, key in _limits(draft).items():
        steps = draft.get(_schedules(draft).get(name, ""))
        values = [step[1] for step in steps if _is_pair(step)] if isinstance(steps, list) else []
        for side, sign in (("low", -1), ("high", 1)):
            if is_number(limit := draft.get(f"{key}.{side}")):
                beyond = [value for value in values if sign * (value - limit) >= 0]
                lines += [
                    f"{name} cannot stay at its set-point of {value:g}, for its limit is {limit:g}."
                    for value in beyond[:1]
                ]
    if formula := draft.get("objective.minimize") or draft.get("objective.maximize"):
        own = " That was written under All settings, and an entry above replaces it."
        lines.append(f"Each trial is scored by {formula}." + own * entries.has_own_objective(draft))
    shown = _limits(draft).values()
    if others := [name for name in names_in(draft, "constraints") if f"constraints.{name}" not in shown]:
        lines.append(f"Further limits are under All settings: {', '.join(others)}.")
    return "\n".join(lines)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(map(is_number, value))


def _interval(draft: Draft, key: str) -> list[float] | None:
    ends = draft.get(key)
    return ends if _is_pair(ends) and ends[0] < ends[1] else None
