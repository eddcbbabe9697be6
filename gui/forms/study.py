"""The list of the Set up page's forms, and those of them that have no module of their own."""

import re
from collections.abc import Sequence
from dataclasses import replace

from labtuner import plugins
from labtuner.study.learnt_defaults import LEARNT_MPC
from labtuner.study.measures import MEASURES

from ..backend.draft import Draft
from ..backend.draft_loops import DraftLoop
from .lab import lab_form
from .loop import loop_forms, tag_names, tunes_loop
from .parts import OWN_FILE, Condition, Field, Form, Group, NamedRows, has_link, named, names_in
from .rig import rig_form, tags_form
from .search import search_form

_CALL = re.compile(r"\w+\([^()]*\)")


def forms(loops: Sequence[DraftLoop] = (DraftLoop(),)) -> list[Form]:
    return [
        rig_form(),
        *loop_forms(loops),
        _signals(),
        _parameters(),
        tags_form(),
        _experiment(),
        _controller(),
        lab_form(),
        *_goals(),
        search_form(),
    ]


def _unless_left_to_loop(key: str) -> Condition:
    return lambda draft: draft.has(key) or not tunes_loop(draft)


def _unless_left_to_loops(key: str) -> Condition:
    return lambda draft: draft.has(key) or not draft.has("loops")


def _may_limit_rates(draft: Draft) -> bool:
    """Only the moves of a hosted controller pass through labtuner."""
    in_plc = draft.get("controller.runs_in") == "plc" and draft.get("rig.driver") not in (None, "sim")
    stated = any(draft.has(f"signals.{name}.max_rate") for name in names_in(draft, "signals"))
    return stated or (draft.has("controller") and has_link(draft) and not in_plc)


def _signals() -> Form:
    fields = [
        Field("unit", "Unit", "Of all the values in this row", "text", width=7),
        Field("range", "Range", "Its usual span. Nothing is ever written outside it.", "interval", width=6),
        Field("trip", "Trips outside", "Outside these the experiment ends at once.", "interval", width=6),
        Field("input", "Input", "The controller drives it, as it does a valve or a heater.", "flag"),
        Field("safe", "Safe value", "Where an input is left between experiments", width=7),
        Field(
            "max_rate",
            "Fastest move",
            "The most that an input may change in the time beside it. Going to the safe value is exempt.",
            "rate",
            placeholder="any",
            width=7,
            visible_if=_may_limit_rates,
        ),
        Field("noise", "Noise", "The sensor's standard deviation, if known", width=7),
        Field("stale_s", "Stale after (s)", "Trip when the value stands still for this long", width=7),
        Field(
            "sampled",
            "Sampled",
            "It has a value only now and then. Samples can be entered afterwards, on the Lab page.",
            "flag",
            visible_if=lambda draft: not tunes_loop(draft),
        ),
    ]
    return Form(
        "Signals",
        ("signals",),
        "What is measured, set or driven during an experiment. A value outside its trip limits ends the "
        "experiment and makes the plant safe.",
        [
            NamedRows(
                "signals",
                "signal",
                fields,
                {"range": [0, 100]},
                names=lambda draft: tag_names(draft, slice(3)),
            )
        ],
    )


def _parameters() -> Form:
    fields = [
        Field("unit", "Unit", "Of all the values in this row", "text", width=6),
        Field("low", "Low", "The least that may be written", width=7),
        Field("high", "High", "The most that may be written", width=7),
        Field(
            "scale",
            "Scale",
            "Log suits bounds that are ten or more times apart.",
            "choice",
            choices=named("linear", "log"),
        ),
        Field("type", "Type", "What values it takes", "choice", choices=named("real", "integer", "choice")),
        Field(
            "choices", "Choices", "Instead of low and high: names or numbers, with commas", "list", width=12
        ),
        Field("present", "Present", "Its value today. A PLC is asked for it.", "values", width=7),
        Field("fixed", "Hold at", "Do not tune it, but write this value", "values", width=7),
        Field(
            "size", "Count", "For a vector: how many parameters have these bounds", placeholder="1", width=4
        ),
    ]
    return Form(
        "Parameters",
        ("parameters",),
        "What labtuner may change. It never writes a value outside these bounds, so choose them to be safe.",
        [
            NamedRows(
                "parameters",
                "parameter",
                fields,
                {"low": 0, "high": 1},
                names=lambda draft: tag_names(draft, slice(3, None)),
            )
        ],
    )


def _experiment() -> Form:
    timing = [
        Field("experiment.sample_time_s", "Sample time", "The time between samples.", unit="s"),
        Field("experiment.steps", "Steps", "The experiment lasts this many sample times."),
        Field(
            "experiment.replicates",
            "Replicates",
            "Experiments with each tuning. More average out noise.",
            placeholder="1",
        ),
    ]
    schedule = Field(
        "",
        "Time (s): value, …",
        "Each value holds until the next.",
        "schedule",
        placeholder="0: 60, 120: 40",
        width=40,
    )
    prompt = Field(
        "experiment.prompt",
        "Ask the operator to",
        "labtuner then waits, for as long as it takes, until you say that it is done.",
        "text",
        placeholder="nothing",
    )
    reset = [
        Field(
            "experiment.reset.set",
            "Set",
            "Values that bring the plant to its start.",
            "pairs",
            placeholder="SP = 40",
        ),
        Field(
            "experiment.reset.until",
            "Wait until",
            "True once the plant is there.",
            "formula",
            placeholder="abs(PV - 40) < 0.5",
        ),
        Field(
            "experiment.reset.hold_s",
            "For at least",
            "How long that must stay true.",
            unit="s",
            placeholder="0",
        ),
        Field(
            "experiment.reset.timeout_s",
            "Give up after",
            "The trial then counts as tripped.",
            unit="s",
            placeholder="3600",
        ),
        Field(
            "experiment.reset.tuning",
            "Settle under",
            "Under the original, a mild tuning cannot time out, and all trials start alike.",
            "choice",
            choices={"": "The trial's tuning", "original": "The original tuning"},
        ),
    ]
    return Form(
        "Experiment",
        ("experiment",),
        "The test that each tuning is put to.",
        [
            Group("", timing, lambda draft: has_link(draft) or bool(names_in(draft, "signals"))),
            NamedRows(
                "experiment.setpoints",
                "set-point",
                [schedule],
                [[0, 0]],
                "Set-points",
                lambda draft: names_in(draft, "signals")[::-1],
                visible_if=has_link,
            ),
            Group(
                "Before each experiment", [prompt, *(replace(each, visible_if=has_link) for each in reset)]
            ),
        ],
        _unless_left_to_loop("experiment"),
    )


def _controller() -> Form:
    def declared(draft: Draft) -> bool:
        return draft.get("controller") is not None

    kinds = {"": "Not declared: the PLC's own loop", **named(*plugins.names("controllers"))}
    kinds[OWN_FILE] = "My own, from a Python file…"
    places = {"labtuner": "labtuner", "plc": "The PLC"}
    fields = [
        Field("controller.kind", "Kind", "The controller that is tuned.", "choice", choices=kinds),
        Field(
            "controller.model",
            "Model",
            "The Python file with your equations.",
            "file",
            visible_if=lambda draft: (
                draft.get("controller.kind") == "graybox_mpc" or draft.has("controller.model")
            ),
        ),
        Field(
            "controller.runs_in",
            "Runs in",
            "Who computes the inputs at each sample.",
            "choice",
            choices=places,
            visible_if=declared,
        ),
    ]
    tracking = [
        Field(
            "controller.disturbances",
            "Disturbances",
            "Measured signals that the MPC cannot drive, and acts on at once.",
            "list",
            placeholder="none",
        ),
        Field(
            "controller.priority",
            "Priority",
            "The set-points, the most important first. The last is given up first.",
            "list",
            placeholder="by the objective",
        ),
        Field(
            "controller.robustness",
            "Robustness",
            "The limit on the peak. A lower one gives a gentler MPC, which bears more change in the plant. "
            "If empty: 2 for one input, and 2.5 for several.",
            placeholder="automatic",
        ),
        Field(
            "controller.preview",
            "Look ahead",
            "It sees the experiment's coming set-points. In operation it sees only the present ones.",
            "flag",
        ),
    ]

    def learns_model(draft: Draft) -> bool:
        return str(draft.get("controller.kind")).strip().lower() == LEARNT_MPC

    def has_no_field(draft: Draft, name: str) -> bool:
        with_fields = [*fields, *(tracking if learns_model(draft) else ())]
        return all(field.key != f"controller.{name}" for field in with_fields)

    value = Field("", "Value", "A number, a name or a formula", width=40)
    return Form(
        "Controller",
        ("controller",),
        "A simulator needs a controller. For a loop in a PLC it may be left out, but with it the guided "
        "search can simulate the loop, and needs fewer experiments. A pid is tuned by parameters named "
        "Kp, Ti and Td, or Kp, Ki and Kd.",
        [
            Group("", fields),
            Group("If it holds outputs at set-points", tracking, learns_model),
            NamedRows(
                "controller",
                "option",
                [value],
                0,
                "Options",
                shows=has_no_field,
                visible_if=declared,
            ),
        ],
        lambda draft: draft.has("controller") or (has_link(draft) and not tunes_loop(draft)),
    )


def _goals() -> list[Form]:
    usages = named(*(usage for each in MEASURES.values() for usage in _CALL.findall(each.usage)), "rate(x)")
    objective = [
        Field(
            "objective",
            "Goal",
            "Which way is better.",
            "goal",
            choices={"minimize": "Make it small", "maximize": "Make it large"},
        ),
        Field(
            "objective.minimize",
            "Formula",
            "One number for a trial: a result, or a measure from the list.",
            "formula",
            choices=usages,
            alias="objective.maximize",
        ),
        Field("objective.unit", "Unit", "Only for showing.", "text"),
    ]
    scopes = {"joint": "the whole run", "each_step": "each step"}
    constraint = [
        Field(
            "signal",
            "Signal or formula",
            "Such as PV, overshoot(SP, PV) or the name of a result",
            "formula",
            alias="expression",
            width=22,
        ),
        Field("low", "At least", "In the signal's unit", width=7),
        Field("high", "At most", "In the signal's unit", width=7),
        Field("unit", "Unit", "If empty, that of the signal", "text", width=7),
        Field(
            "risk",
            "Risk",
            "The accepted chance of passing the limit: 0.05 is 5%",
            placeholder="0.05",
            width=6,
        ),
        Field("scope", "Risk is for", "What the risk is counted over", "choice", choices=scopes),
    ]
    return [
        Form(
            "Objective",
            ("objective",),
            "What makes one tuning better than another. For a loop that should follow its set-point, "
            "iae(SP, PV) is the usual choice; add 0.1 * travel(valve) to spare the valve.",
            [Group("", objective)],
            _unless_left_to_loops("objective"),
        ),
        Form(
            "Constraints",
            ("constraints",),
            "Limits that the recommended tuning must keep. Experiments may pass them as the search learns; "
            "what must never happen belongs among the trip limits, under Signals.",
            [NamedRows("constraints", "constraint", constraint, {"risk": 0.05})],
            _unless_left_to_loops("constraints"),
        ),
    ]
