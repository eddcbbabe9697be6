"""The forms that say where the plant is: the rig, and its tags."""

from dataclasses import replace
from typing import get_args

from labtuner import plugins
from labtuner.study.rig_section import TagType

from ..backend.draft import Draft
from ..backend.draft_loops import MODE, DraftLoop, loops_in
from .links import link_of, links
from .loop import mode_fields, tag_names
from .parts import OWN_FILE, Condition, Field, Form, Group, NamedRows, has_link, named, names_in


def _simulated(draft: Draft) -> bool:
    return draft.get("rig.driver") in (None, "sim")


def _own_device(draft: Draft) -> bool:
    return str(draft.get("rig.driver")).lower().endswith(".py")


def _is_device(draft: Draft) -> bool:
    return has_link(draft) and not _simulated(draft)


def _has_address(draft: Draft) -> bool:
    return _is_device(draft) and not _own_device(draft)


def _uses_scheme(*schemes: str) -> Condition:
    return lambda draft: _has_address(draft) and str(draft.get("rig.url")).lower().startswith(schemes)


def _uses_opc_ua(draft: Draft) -> bool:
    return str(draft.get("rig.url")).lower().startswith("opc")


def _uses_registers(draft: Draft) -> bool:
    return link_of(draft).tag_key == "address"


def _unless_each_loop_has_its_own(field: Field) -> Condition:
    return lambda draft: field.visible_if(draft) and (draft.has("rig.mode") or not draft.has("loops"))


def rig_fields(*keys: str) -> list[Field]:
    """These fields of the Rig form, each shown only where it would be shown there."""

    def with_condition(group: Group, field: Field) -> Field:
        return replace(field, visible_if=lambda draft: group.visible_if(draft) and field.visible_if(draft))

    groups = [part for part in rig_form().parts if isinstance(part, Group)]
    fields = {field.key: with_condition(group, field) for group in groups for field in group.fields}
    return [fields[key] for key in keys]


def rig_form() -> Form:
    drivers = {
        "sim": "Built-in simulator",
        "tags": "The registers or tags of a PLC",
        "zmq": "labtuner serve, over ZeroMQ",
        "handshake": "A PLC with the Modbus handshake",
        "manual": "No link: I run each trial by hand",
    }
    addresses = named(*(f"{scheme}://{link.example}" for scheme, link in links().items()))
    numberings = {"zero_based": "From 0", "one_based": "From 1", "modicon": "Modicon (40001)"}
    orders = {
        "ABCD": "ABCD (high word first)",
        "CDAB": "CDAB (low word first)",
        **named("BADC", "DCBA"),
    }
    pairs = "name = value, name = value"
    general = [
        Field("name", "Name of the study", "Shown in the window and the report.", "text"),
        Field(
            "rig.driver",
            "Rig",
            "What runs the experiments.",
            "choice",
            choices=named(*drivers, *plugins.names("rigs"))
            | drivers
            | {OWN_FILE: "My own device, from a Python file…"},
        ),
        Field(
            "rig.url",
            "Address",
            "The protocol, host and port of the rig.",
            "text",
            choices=addresses,
            visible_if=_has_address,
        ),
        Field(
            "rig.options",
            "Options",
            "What your file's class Device is made with.",
            "pairs",
            placeholder="port = COM3, baud = 9600",
            visible_if=_own_device,
        ),
        Field(
            "rig.speed",
            "Speed",
            "1 for a real plant. A simulation may go faster, or at: max",
            unit="× real time",
            placeholder="1",
            visible_if=has_link,
        ),
        Field(
            "rig.timeout_s",
            "Timeout",
            "How long to wait for an answer.",
            unit="s",
            placeholder="1",
            visible_if=_is_device,
        ),
        Field(
            "rig.read_back_s",
            "Read-back time",
            "The longest that the device may take to show a value written to it.",
            unit="s",
            placeholder="5",
            visible_if=_is_device,
        ),
    ]
    simulator = [
        Field(
            "rig.plant",
            "Plant",
            "One of the built-in plants, or a Python file.",
            "file",
            choices=named(*plugins.names("plants")),
        ),
        Field(
            "rig.noise",
            "Sensor noise",
            "Standard deviations, in each signal's unit.",
            "pairs",
            placeholder=pairs,
        ),
        Field(
            "rig.constants",
            "Constants",
            "Those that differ from the plant's own.",
            "pairs",
            placeholder=pairs,
        ),
    ]
    modbus = [
        Field("rig.unit_id", "Unit id", "The device's Modbus address.", placeholder="1"),
        Field(
            "rig.numbering",
            "Register numbers",
            "As the PLC's tag list counts them.",
            "choice",
            choices=numberings,
        ),
        Field(
            "rig.byte_order",
            "Byte order",
            "If unsure, leave it: reading the tags shows a wrong one.",
            "choice",
            choices=orders,
        ),
        Field(
            "rig.base_address",
            "First register",
            "Where the handshake's block begins.",
            placeholder="0",
            visible_if=lambda draft: draft.get("rig.driver") == "handshake",
        ),
    ]
    loop = [
        *(replace(each, visible_if=_unless_each_loop_has_its_own(each)) for each in mode_fields(DraftLoop())),
        Field(
            "rig.heartbeat",
            "Heartbeat tag",
            "A counter for the PLC to watch. It protects the plant only if the PLC's program acts on it.",
            "text",
            placeholder="none",
        ),
    ]
    security = [
        Field(
            "rig.username",
            "User name",
            "Leave it empty to sign in anonymously.",
            "text",
            visible_if=_uses_opc_ua,
        ),
        Field(
            "rig.password_env",
            "Password variable",
            "The environment variable that holds the password.",
            "text",
            visible_if=_uses_opc_ua,
        ),
        Field(
            "rig.certificate",
            "Certificate",
            "The file with this computer's certificate.",
            "text",
            visible_if=_uses_opc_ua,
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
            Group("Modbus", modbus, _uses_scheme("modbus")),
            Group("The loop in the PLC", loop, lambda draft: draft.get("rig.driver") == "tags"),
            Group("Security", security, _uses_scheme("zmq", "opc")),
        ],
    )


def tags_form() -> Form:
    def names_to_tag(draft: Draft) -> list[str]:
        parameters = draft.study.space.names if draft.study else names_in(draft, "parameters")
        keys = ("rig.mode", *(loop.key(MODE) for loop in loops_in(draft)), "rig.heartbeat")
        others = [name for key in keys if isinstance(name := draft.get(key), str)]
        return [*tag_names(draft), *names_in(draft, "signals"), *parameters, *others]

    tables = {"": "(default)", **named("holding", "input", "coil", "discrete")}
    fields = [
        Field("address", "Address", "The number of the register or coil", visible_if=_uses_registers),
        Field("table", "Table", "The Modbus table", "choice", choices=tables, visible_if=_uses_registers),
        Field("bit", "Bit", "For one bit of a register: 0 to 15", width=4, visible_if=_uses_registers),
        Field(
            "node",
            "Node",
            "Such as ns=2;s=TIC101.PV for OPC UA, DB7.DBD20 for S7, or TIC101.PV for Logix",
            "text",
            width=30,
            visible_if=lambda draft: not _uses_registers(draft),
        ),
        Field(
            "type",
            "Type",
            "How the device stores it",
            "choice",
            choices={"": "(default)", **named(*get_args(TagType))},
        ),
        Field("scale", "Scale", "value = raw × scale + offset", placeholder="1"),
        Field("offset", "Offset", "value = raw × scale + offset, in the value's unit", placeholder="0"),
    ]
    return Form(
        "Tags",
        ("rig.tags",),
        "Where each signal and parameter lives in the PLC. A tag has the name of its signal or parameter. "
        "The simulator, ZeroMQ, the handshake and a device from your own file need none.",
        [NamedRows("rig.tags", "tag", fields, {"scale": 1}, names=names_to_tag)],
        lambda draft: has_link(draft) or draft.has("rig.tags"),
    )
