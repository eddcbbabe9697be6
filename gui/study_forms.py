"""The forms of the Set up page, declared: which key of the study each field edits, and how it is explained."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from labtuner import plugins
from labtuner.measures import MEASURES
from labtuner.study.rig_section import TagType

from .draft import Draft
from .field_text import Kind

When = Callable[[Draft], bool]


@dataclass(frozen=True)
class Field:
    key: str
    label: str
    hint: str
    kind: Kind | Literal["flag", "interval", "choice", "goal"] = "value"
    unit: str = ""
    blank: str = ""
    """What an empty field stands for, or an example of what to type."""
    choices: Mapping[str, str] = field(default_factory=dict)
    """Each value and its name. The first is what an absent key means. With another kind, suggestions."""
    alias: str = ""
    """The key that is edited instead, where the study has it."""
    width: int = 9
    """In digits."""
    when: When = lambda _: True


@dataclass(frozen=True)
class Group:
    """Fields one below the other."""

    title: str
    fields: Sequence[Field]
    when: When = lambda _: True


@dataclass(frozen=True)
class Entries:
    """A table of the study with one row for each name in it."""

    key: str
    thing: str
    fields: Sequence[Field]
    fresh: Any
    """The value of a row that has just been added."""
    title: str = ""
    names: Callable[[Draft], Sequence[str]] = lambda _: ()
    """Good names for new rows."""
    hidden: tuple[str, ...] = ()
    when: When = lambda _: True


@dataclass(frozen=True)
class Form:
    title: str
    keys: tuple[str, ...]
    """The parts of the study whose mistakes are shown here."""
    introduction: str
    parts: Sequence[Group | Entries]


def _named(*values: str) -> dict[str, str]:
    return {value: value for value in values}


def _names(draft: Draft, key: str) -> list[str]:
    table = draft.get(key)
    return list(table) if isinstance(table, Mapping) else []


def _simulated(draft: Draft) -> bool:
    return draft.get("rig.driver") in (None, "sim")


def _linked_by(*schemes: str) -> When:
    return lambda draft: not _simulated(draft) and str(draft.get("rig.url")).lower().startswith(schemes)


def _by_node(draft: Draft) -> bool:
    return str(draft.get("rig.url")).lower().startswith("opc")


def _by_register(draft: Draft) -> bool:
    return not _by_node(draft)


def forms() -> list[Form]:
    return [_rig(), _signals(), _parameters(), _tags(), _experiment(), _controller(), *_goals(), _search()]


def _rig() -> Form:
    drivers = {
        "sim": "Built-in simulator",
        "tags": "Registers or nodes of a PLC",
        "zmq": "labtuner serve, over ZeroMQ",
        "handshake": "A PLC with the Modbus handshake",
    }
    addresses = _named("modbus://127.0.0.1:5020", "zmq://127.0.0.1:5555", "opc.tcp://127.0.0.1:4840")
    numberings = {"zero_based": "From 0", "one_based": "From 1", "modicon": "Modicon (40001)"}
    orders = {
        "ABCD": "ABCD (high word first)",
        "CDAB": "CDAB (low word first)",
        **_named("BADC", "DCBA"),
    }
    pairs = "name = value, name = value"
    general = [
        Field("name", "Name of the study", "Shown in the window and the report.", "text"),
        Field(
            "rig.driver",
            "Rig",
            "What runs the experiments.",
            "choice",
            choices=_named(*drivers, *plugins.names("rigs")) | drivers,
        ),
        Field(
            "rig.url",
            "Address",
            "The protocol, host and port of the rig.",
            "text",
            choices=addresses,
            when=lambda draft: not _simulated(draft),
        ),
        Field(
            "rig.speed",
            "Speed",
            "1 for a real plant. A simulation may go faster, or at: max",
            unit="× real time",
            blank="1",
        ),
        Field(
            "rig.timeout_s",
            "Timeout",
            "How long to wait for an answer.",
            unit="s",
            blank="1",
            when=lambda draft: not _simulated(draft),
        ),
    ]
    simulator = [
        Field(
            "rig.plant",
            "Plant",
            "One of the built-in plants, or a Python file.",
            "text",
            choices=_named(*plugins.names("plants")),
        ),
        Field(
            "rig.noise", "Sensor noise", "Standard deviations, in each signal's unit.", "pairs", blank=pairs
        ),
        Field("rig.constants", "Constants", "Those that differ from the plant's own.", "pairs", blank=pairs),
    ]
    modbus = [
        Field("rig.unit_id", "Unit id", "The device's Modbus address.", blank="1"),
        Field(
            "rig.numbering", "Register numbers", "As the PLC's tag list counts.", "choice", choices=numberings
        ),
        Field(
            "rig.byte_order",
            "Byte order",
            "If unsure, test the connection: it tells.",
            "choice",
            choices=orders,
        ),
        Field(
            "rig.heartbeat",
            "Heartbeat tag",
            "A counter that the PLC watches, to go safe if labtuner dies.",
            "text",
            blank="none",
            when=lambda draft: draft.get("rig.driver") == "tags",
        ),
        Field(
            "rig.base_address",
            "First register",
            "Where the handshake's block begins.",
            blank="0",
            when=lambda draft: draft.get("rig.driver") == "handshake",
        ),
    ]
    security = [
        Field("rig.username", "User name", "Leave it empty to sign in anonymously.", "text", when=_by_node),
        Field(
            "rig.password_env",
            "Password variable",
            "The environment variable that holds the password.",
            "text",
            when=_by_node,
        ),
        Field(
            "rig.certificate",
            "Certificate",
            "The file with this computer's certificate.",
            "text",
            when=_by_node,
        ),
        Field("rig.secret_key", "Secret key", "The file with this computer's key.", "text"),
        Field(
            "rig.server_key", "Server's key", "The file with the server's public key or certificate.", "text"
        ),
    ]
    return Form(
        "Rig",
        ("rig", "name"),
        "Where the experiments are run.",
        [
            Group("", general),
            Group("Simulator", simulator, _simulated),
            Group("Modbus", modbus, _linked_by("modbus")),
            Group("Security", security, _linked_by("zmq", "opc")),
        ],
    )


def _tags() -> Form:
    def untagged(draft: Draft) -> list[str]:
        return [*_names(draft, "signals"), *_names(draft, "parameters")]

    tables = {"": "(default)", **_named("holding", "input", "coil", "discrete")}
    fields = [
        Field("address", "Address", "The number of the register or coil", when=_by_register),
        Field("table", "Table", "The Modbus table", "choice", choices=tables, when=_by_register),
        Field(
            "node", "Node", "The OPC UA node's id", "text", blank="ns=2;s=Loop.PV", width=30, when=_by_node
        ),
        Field(
            "type",
            "Type",
            "How the device stores it",
            "choice",
            choices={"": "(default)", **_named(*get_args(TagType))},
        ),
        Field("scale", "Scale", "value = raw × scale + offset", blank="1"),
        Field("offset", "Offset", "value = raw × scale + offset, in the value's unit", blank="0"),
    ]
    return Form(
        "Tags",
        ("rig.tags",),
        "Where each signal and parameter lives in the PLC. A tag has the name of its signal or parameter. "
        "The simulator, ZeroMQ and the handshake need none.",
        [Entries("rig.tags", "tag", fields, {"scale": 1}, names=untagged)],
    )


def _signals() -> Form:
    fields = [
        Field("unit", "Unit", "Of all the values in this row", "text", width=7),
        Field("range", "Range", "Its usual span. Nothing is ever written outside it.", "interval", width=6),
        Field("trip", "Trips outside", "Outside these the experiment ends at once.", "interval", width=6),
        Field("input", "Input", "The controller drives it, as it does a valve or a heater.", "flag"),
        Field("safe", "Safe value", "Where an input is left between experiments", width=7),
        Field("noise", "Noise", "The sensor's standard deviation, if known", width=7),
        Field("stale_s", "Stale after (s)", "Trip when the value stands still for this long", width=7),
    ]
    return Form(
        "Signals",
        ("signals",),
        "What is measured, set or driven during an experiment. A value outside its trip limits ends the "
        "experiment and makes the plant safe.",
        [Entries("signals", "signal", fields, {"range": [0, 100]})],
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
            choices=_named("linear", "log"),
        ),
        Field("type", "Type", "What values it takes", "choice", choices=_named("real", "integer", "choice")),
        Field(
            "choices", "Choices", "Instead of low and high: names or numbers, with commas", "list", width=12
        ),
        Field("present", "Present", "Its value today. A PLC is asked for it.", "values", width=7),
        Field("fixed", "Hold at", "Do not tune it, but write this value", "values", width=7),
        Field("size", "Count", "For a vector: how many parameters have these bounds", blank="1", width=4),
    ]
    return Form(
        "Parameters",
        ("parameters",),
        "What labtuner may change. It never writes a value outside these bounds, so choose them to be safe.",
        [Entries("parameters", "parameter", fields, {"low": 0, "high": 1})],
    )


def _experiment() -> Form:
    timing = [
        Field("experiment.sample_time_s", "Sample time", "The time between samples.", unit="s"),
        Field("experiment.steps", "Steps", "The experiment lasts this many sample times."),
        Field(
            "experiment.replicates",
            "Replicates",
            "Experiments with each tuning. More average out noise.",
            blank="1",
        ),
    ]
    schedule = Field(
        "",
        "Time (s): value, …",
        "Each value holds until the next.",
        "schedule",
        blank="0: 60, 120: 40",
        width=40,
    )
    reset = [
        Field(
            "experiment.reset.set",
            "Set",
            "Values that bring the plant to its start.",
            "pairs",
            blank="SP = 40",
        ),
        Field(
            "experiment.reset.until",
            "Wait until",
            "True once the plant is there.",
            "text",
            blank="abs(PV - 40) < 0.5",
        ),
        Field(
            "experiment.reset.hold_s", "For at least", "How long that must stay true.", unit="s", blank="0"
        ),
        Field(
            "experiment.reset.timeout_s",
            "Give up after",
            "The trial then counts as tripped.",
            unit="s",
            blank="3600",
        ),
    ]
    return Form(
        "Experiment",
        ("experiment",),
        "The test that each tuning is put to.",
        [
            Group("", timing),
            Entries(
                "experiment.setpoints",
                "set-point",
                [schedule],
                [[0, 0]],
                "Set-points",
                lambda draft: _names(draft, "signals")[::-1],
            ),
            Group("Before each experiment", reset),
        ],
    )


def _controller() -> Form:
    def declared(draft: Draft) -> bool:
        return draft.get("controller") is not None

    kinds = {"": "Not declared: the PLC's own loop", **_named(*plugins.names("controllers"))}
    places = {"labtuner": "labtuner", "plc": "The PLC"}
    fields = [
        Field("controller.kind", "Kind", "The controller that is tuned.", "choice", choices=kinds),
        Field(
            "controller.runs_in",
            "Runs in",
            "Who computes the inputs at each sample.",
            "choice",
            choices=places,
            when=declared,
        ),
    ]
    value = Field("", "Value", "A number, a name or a formula", width=40)
    return Form(
        "Controller",
        ("controller",),
        "A simulator needs a controller. For a loop in a PLC it may be left out, but with it the guided search "
        "can simulate the loop, and needs fewer experiments.",
        [
            Group("", fields),
            Entries("controller", "option", [value], 0, "Options", hidden=("kind", "runs_in"), when=declared),
        ],
    )


def _goals() -> list[Form]:
    usages = _named(*(usage for each in MEASURES.values() for usage in each.usage.split(" or ")))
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
            "One number for a whole trace. The list has the measures.",
            "text",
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
            "Such as PV, or overshoot(SP, PV)",
            "text",
            alias="expression",
            width=22,
        ),
        Field("low", "At least", "In the signal's unit", width=7),
        Field("high", "At most", "In the signal's unit", width=7),
        Field("unit", "Unit", "If empty, that of the signal", "text", width=7),
        Field("risk", "Risk", "The accepted chance of passing the limit: 0.05 is 5%", blank="0.05", width=6),
        Field("scope", "Risk is for", "What the risk is counted over", "choice", choices=scopes),
    ]
    return [
        Form(
            "Objective",
            ("objective",),
            "What makes one tuning better than another. For a loop that should follow its set-point, "
            "iae(SP, PV) is the usual choice; add 0.1 * travel(valve) to spare the valve.",
            [Group("", objective)],
        ),
        Form(
            "Constraints",
            ("constraints",),
            "Limits that the recommended tuning must keep. Experiments may pass them while the search learns; "
            "what must never happen belongs among the trip limits, under Signals.",
            [Entries("constraints", "constraint", constraint, {"risk": 0.05})],
        ),
    ]


def strategies() -> dict[str, str]:
    known = {
        "auto": "auto: the best that suits the study",
        "guided": "guided: learns a twin from the traces",
        "bo": "bo: for any controller",
        "paper": "paper: the published method",
        "random": "random: for comparison",
    }
    return _named(*known, *plugins.names("strategies")) | known


def _search() -> Form:
    search = [
        Field("search.budget", "Budget", "It can be extended later.", unit="trials", blank="40"),
        Field(
            "search.strategy", "Strategy", "How the next tuning is chosen.", "choice", choices=strategies()
        ),
        Field(
            "search.initial",
            "First trials",
            "Those that are run before a model is fitted.",
            blank="automatic",
        ),
        Field("search.seed", "Seed", "The same seed gives the same random draws.", blank="0"),
    ]
    safety = [
        Field(
            "safety.trips_to_pause",
            "Pause after",
            "The campaign then waits for you.",
            unit="trips in a row",
            blank="3",
        ),
        Field("safety.retry_s", "Retry a lost link for", "Then the campaign pauses.", unit="s", blank="5"),
        Field(
            "safety.watchdog_s",
            "Watchdog",
            "A rig that has one goes safe after this much silence.",
            unit="s",
            blank="5",
        ),
    ]
    return Form(
        "Search",
        ("search", "safety"),
        "How many experiments to spend, and how.",
        [Group("", search), Group("Safety", safety)],
    )
