"""The guide to tuning a controller that labtuner runs: a learnt or gray-box MPC, or the user's file.

The steps that only an MPC with set-points has are in tracking.py.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from labtuner.errors import InputError
from labtuner.study.expression import parse
from labtuner.study.learnt_defaults import LEARNT_MPC
from labtuner.system.durations import in_words

from ...backend.draft import Draft, value_at
from ...forms.model_names import constant_rows, signal_rows
from ...forms.parts import OWN_FILE, Derived, Field, Form, Group, NamedRows, has_own_controller, names_in
from ...forms.rig import rig_fields
from ...forms.study import forms
from ...forms.tag_table import TagRow
from .steps import Guide, NamesFromModel, Step, Table, address_step, changed, lacking, tags_step
from .tracking import TRACKING, aim_step, inputs_step, outputs_step, schedule_step, tracks
from .tracking_entries import begin_tracking, follow_entries

_GRAY_BOX = "graybox_mpc"
_GOALS = ("maximize", "minimize")
# A gray-box MPC's limits are soft, so it keeps them only with a back-off: here up to a tenth of the range.
_BACKOFF = {"low": 0, "high": 0.1, "present": 0.05}
# In trials. The benchmark of the tracking MPC is run with six.
_TRACKING_BUDGET, _OTHER_BUDGET = 6, 20
_KINDS = {
    "": "Choose…",
    TRACKING: "An MPC that holds outputs at set-points",
    LEARNT_MPC: "An MPC that learns its own model, for any aim",
    _GRAY_BOX: "An MPC on my equations (gray box)",
    OWN_FILE: "My own controller, from a Python file…",
}
_KINDS_IN_WORDS = {
    "": "The first two need no model of the plant. Take the second to make the most of a product or a batch.",
    TRACKING: "It needs no equations. The first trial probes the plant with small steps around the inputs' "
    "safe values, and later ones improve the model and the tuning.",
    LEARNT_MPC: "It needs no equations. The first trial probes the plant, and later ones improve the model.",
    _GRAY_BOX: "The file has states, inputs, constants and derivatives(x, u, p), as in the example "
    "cstr_graybox. labtuner tunes the constants that you are unsure of.",
    OWN_FILE: "The file has a class Controller with __init__(study), begin(tuning) and step(measured), as in "
    "the example heater_own. You are asked before it is run.",
}


def controller_guide() -> Guide:
    form = {each.title: each for each in forms()}
    signals = _rows(form["Signals"], "unit", "range", "trip", "input", "safe", "max_rate", "noise")
    columns = {field.key: field for field in signals.fields}
    parameters = _rows(form["Parameters"], "unit", "low", "high", "scale", "type", "present")
    steps = [
        address_step(
            "Where the plant is. labtuner runs the controller on its signals. Connecting only reads."
        ),
        _controller_step(),
        outputs_step(columns),
        inputs_step(columns),
        schedule_step(),
        Step(
            replace(form["Signals"], parts=[replace(signals, new_row={})], visible_if=_has_formula),
            _needed_signals,
            names=NamesFromModel("signals", "Which of the model's signals does the plant have?", signal_rows),
            wide=True,
        ),
        Step(
            _test_form(form["Experiment"]),
            lambda d: lacking(d, {"experiment.sample_time_s": "Sample time", "experiment.steps": "Steps"}),
            wide=True,
        ),
        tags_step(_tag_rows),
        aim_step(),
        *_aim_steps(form["Objective"], _rows(form["Constraints"], "signal", "low", "high", "risk")),
        Step(
            replace(form["Parameters"], parts=[parameters], visible_if=lambda d: _kind(d) != LEARNT_MPC),
            lambda draft: [] if names_in(draft, "parameters") else ["a parameter to tune"],
            names=NamesFromModel("parameters", "Which of the model's constants are in doubt?", constant_rows),
            wide=True,
        ),
        _start_step(),
    ]
    return Guide("Tune a controller", lambda _: steps, _stand_ins, _follow, offers_simulator=True)


def _kind(draft: Draft) -> str:
    return OWN_FILE if has_own_controller(draft) else str(draft.get("controller.kind") or "")


def _has_formula(draft: Draft) -> bool:
    return not tracks(draft)


def _is_mpc(draft: Draft) -> bool:
    """Of the kinds that are given a formula."""
    return _kind(draft) != OWN_FILE and _has_formula(draft)


def _choose(draft: Draft, _: str, choice: str | None) -> None:
    """Two of the choices are one kind of controller, which tells them apart by its aim."""
    was_tracking = draft.begun_in == TRACKING
    draft.begun_in = TRACKING if choice == TRACKING else "controller"
    if choice is None:
        draft.change({"controller": None})
    elif was_tracking or choice == TRACKING:
        options = {f"controller.{key}": None for key in names_in(draft, "controller")}
        draft.change(options | {"controller.kind": LEARNT_MPC if choice == TRACKING else choice})
    else:
        draft.change({"controller.kind": choice})
    if draft.get("search.budget") == (_TRACKING_BUDGET if was_tracking else _OTHER_BUDGET):
        draft.change({"search.budget": _TRACKING_BUDGET if choice == TRACKING else _OTHER_BUDGET})
    if choice == TRACKING:
        begin_tracking(draft)


def _rows(form: Form, *keys: str) -> NamedRows:
    """A form's table with only these columns."""
    (rows,) = form.parts
    assert isinstance(rows, NamedRows)
    return replace(rows, fields=[field for field in rows.fields if field.key in keys])


def _test_form(form: Form) -> Form:
    """None of these controllers can settle under another tuning."""
    *parts, reset = form.parts
    assert isinstance(reset, Group)
    fields = [field for field in reset.fields if field.key != "experiment.reset.tuning"]
    return replace(form, title="Test", parts=[*parts, replace(reset, fields=fields)], visible_if=_has_formula)


def _controller_step() -> Step:
    def needs(draft: Draft) -> list[str]:
        model = {"controller.model": "Model"} if _kind(draft) == _GRAY_BOX else {}
        return lacking(draft, {"controller.kind": "Controller", **model})

    chosen = Derived(lambda draft, _: TRACKING if tracks(draft) else draft.get("controller.kind"), _choose)
    fields = [
        Field("controller.kind", "Controller", "", "choice", choices=_KINDS, derived=chosen),
        Field("controller.model", "Model", "", "file", visible_if=lambda draft: _kind(draft) == _GRAY_BOX),
    ]
    form = Form("Controller", ("controller",), "What is to be tuned.", [Group("", fields)])
    return Step(
        form, needs, lambda draft, _: _KINDS_IN_WORDS.get(TRACKING if tracks(draft) else _kind(draft), "")
    )


def _needed_signals(draft: Draft) -> list[str]:
    driven = {bool(draft.get(f"signals.{name}.input")) for name in names_in(draft, "signals")}
    return [
        what
        for is_input, what in ((False, "a measured signal"), (True, "an input"))
        if is_input not in driven
    ]


def _tag_rows(draft: Draft) -> list[TagRow]:
    setpoints = names_in(draft, "experiment.setpoints")
    hint = "With a tag, labtuner writes the set-point there, and follows it while it operates."
    return [
        TagRow(name, name, hint, "needs none") if name in setpoints else TagRow(name, name)
        for name in names_in(draft, "signals")
    ]


def _aim_steps(objective: Form, constraints: NamedRows) -> list[Step]:
    """An MPC is told its aim, and its trials are scored by the same. A user's file has only the score."""

    def needs(table: str, draft: Draft) -> list[str]:
        return [] if any(draft.get(f"{table}.{goal}") for goal in _GOALS) else ["Formula"]

    def score(draft: Draft, _: Mapping[str, float]) -> str:
        formula = draft.get("objective.maximize") or draft.get("objective.minimize")
        return f"Each trial is scored by {formula}." if formula else ""

    hint = "Such as product * feed, or (SP - PV)^2. For what counts at the end of a batch: final(product)."
    goals = {"maximize": "Make it large", "minimize": "Make it small"}
    aim = [
        Field("controller", "Goal", "", "goal", choices=goals),
        Field("controller.maximize", "Formula", hint, "formula", alias="controller.minimize"),
    ]
    limits = replace(constraints, title="Limits that a good tuning keeps", noun="limit")
    keys = ("objective", "constraints", *(f"controller.{goal}" for goal in _GOALS))
    return [
        Step(
            Form("Aim", keys, "What the MPC is to achieve.", [Group("", aim), limits], _is_mpc),
            lambda draft: needs("controller", draft),
            score,
            wide=True,
        ),
        Step(
            Form("Aim", keys, objective.introduction, [*objective.parts, limits], has_own_controller),
            lambda draft: needs("objective", draft),
            wide=True,
        ),
    ]


def _start_step() -> Step:
    def what_happens(draft: Draft, _: Mapping[str, float]) -> str:
        if (study := draft.study) is None:
            return ""
        safe = ", ".join(f"{name} = {study.signals[name].safe:g}" for name in study.inputs if study.hosted)
        return (
            f"In each trial labtuner drives {', '.join(study.inputs)} for "
            f"{in_words(study.experiment.duration_s)} of the plant's time. "
            f"Between trials, and after a trip, it sets {safe}."
        )

    budget = Field("search.budget", "Budget", "It can be extended later.", unit="trials", placeholder="40")
    introduction = "On a real plant, no other controller may write the inputs while labtuner drives them."
    return Step(
        Form("Start", ("name", "search"), introduction, [Group("", [*rig_fields("name"), budget])]),
        note=what_happens,
    )


def _stand_ins(draft: Draft) -> Table:
    parameters = {} if _kind(draft) == LEARNT_MPC else {"parameters": {"to_come": {"low": 0, "high": 1}}}
    return {
        "controller.kind": _GRAY_BOX,
        "experiment.sample_time_s": 1,
        "experiment.steps": 1,
        "objective": {"minimize": "max(t)"},
        **parameters,
    }


def _follow(draft: Draft, before: Table) -> None:
    if changed(draft, before, "controller.kind") and value_at(before, "controller.kind"):
        kept = ("kind", *_GOALS) if _is_mpc(draft) else ("kind",)
        dropped = [f"controller.{key}" for key in names_in(draft, "controller") if key not in kept]
        draft.change(dict.fromkeys([*dropped, *(f"parameters.{n}" for n in names_in(draft, "parameters"))]))
    if _is_mpc(draft) and any(changed(draft, before, f"controller.{goal}") for goal in _GOALS):
        scores = {f"objective.{goal}": _score_of(draft.get(f"controller.{goal}")) for goal in _GOALS}
        draft.change(scores)
    if tracks(draft):
        follow_entries(draft, before)
    has_limits, had_limits = bool(names_in(draft, "constraints")), bool(value_at(before, "constraints"))
    if _kind(draft) == _GRAY_BOX and (has_limits != had_limits or changed(draft, before, "controller.kind")):
        draft.change({"parameters.backoff": _BACKOFF if has_limits else None})
    gone = set(value_at(before, "signals") or ()) - set(names_in(draft, "signals"))
    if gone & set(names_in(draft, "rig.tags")):
        draft.change({f"rig.tags.{name}": None for name in gone})


def _score_of(aim: object) -> str | None:
    """One number for a trace, from an aim that mostly has a value at each sample."""
    if not aim:
        return None
    with suppress(InputError):
        if not parse(str(aim)).uses_measures:
            return f"mean({aim})"
    return str(aim)
