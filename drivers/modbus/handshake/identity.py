"""Reads what a PLC says it is, and refuses one that does not fit the study, before anything is written."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from labtuner.errors import RigError, UnansweredError
from labtuner.study import Study

from ...codec import BYTE_ORDERS, Codec, in_hex
from ...places import parameter_bounds
from ...restorable import SAME_VALUE
from ...retrying_link import RefusedError
from .register_map import (
    MAGIC,
    MAP_VERSION,
    MAX_SETTINGS,
    MAX_SIGNALS,
    NAMES_SIZE,
    PROBE,
    TENTHS_PER_SECOND,
    At,
    Layout,
    floats_of,
    long_at,
    text_of,
)

Reader = Callable[[int, int], list[int]]
"""Reads registers, given their offset from the base address and their count."""


@dataclass(frozen=True)
class Identity:
    """What a PLC says about itself."""

    layout: Layout
    simulated: bool
    watchdog_s: float


def identify(study: Study, read: Reader, where: str) -> Identity:
    """Raises RigError, naming every difference, unless the PLC fits. `where` names it in the message."""
    header = _header(study, read, where)
    float32 = Codec("float32", study.rig.byte_order)
    layout = Layout.parse(text_of(read(At.NAMES, NAMES_SIZE)))
    if len(layout.settings) > MAX_SETTINGS or len(layout.signals) > MAX_SIGNALS:
        raise RigError(f"{where} names more values than the handshake has room for; correct its Names")
    differences = [
        *_name_differences("parameter", study.space.names, layout.parameters),
        # A sampled signal that it does not list is told afterwards.
        *_name_differences(
            "signal",
            [n for n in study.signals if n in layout.signals or n not in study.sampled],
            layout.signals,
        ),
        # A PLC need not list its set-points. It then restores them by itself.
        *_name_differences(
            "set-point", [n for n in study.setpoints if n in layout.setpoints], layout.setpoints
        ),
    ]
    sample_time_s = float32.decode(header[At.SAMPLE_TIME : At.STEPS])
    for key, ours, theirs in (
        ("sample_time_s", study.experiment.sample_time_s, sample_time_s),
        ("steps", study.experiment.steps, long_at(header, At.STEPS)),
    ):
        if not math.isclose(ours, theirs, rel_tol=SAME_VALUE):
            differences.append(f"experiment.{key} is {ours:g} in the study and {theirs:g} in the PLC")
    if not differences:
        # Each parameter has a low and a high limit, of two registers each.
        limits = floats_of(float32, read(At.LIMITS, 4 * len(layout.parameters)))
        bounds = parameter_bounds(study)
        for name, least, most in zip(layout.parameters, limits[::2], limits[1::2], strict=True):
            low, high = bounds[name]
            if not least <= float32.nearest(low, low, high) <= float32.nearest(high, low, high) <= most:
                differences.append(
                    f"the study's {name} spans {low:g} to {high:g} and the PLC allows {least:g} to {most:g}"
                )
    if differences:
        raise RigError(f"{where} does not fit the study: {'; '.join(differences)}. Make the two agree")
    return Identity(layout, bool(header[At.SIMULATED]), header[At.WATCHDOG] / TENTHS_PER_SECOND)


def _header(study: Study, read: Reader, where: str) -> list[int]:
    """The registers before BOOT, once they have shown the right address, version and byte order."""
    base = study.rig.base_address
    header: list[int] = []
    with suppress(RefusedError):
        header = read(0, At.BOOT)
    if header[:1] != [MAGIC]:
        for shift in (-1, 1):
            with suppress(RefusedError):
                if base + shift >= 0 and read(shift, 1) == [MAGIC]:
                    raise RigError(
                        f"{where}: the handshake is off by one; set rig.base_address = {base + shift}"
                    )
        if header[:1] == [int.from_bytes(MAGIC.to_bytes(2, "big"), "little")]:
            raise RigError(
                f"{where} swaps the two bytes of every register; turn that off in its Modbus server"
            )
        # A PLC that is starting up answers with zeros for a while.
        kind = UnansweredError if header and not any(header) else RigError
        raise kind(
            f"{where} has no labtuner handshake at register {base}: "
            f"{f'it holds {in_hex(header[:1])}, not {MAGIC:04X}' if header else 'it refuses to be read'}. "
            "Check rig.base_address and that the PLC's program runs; for plain registers, add [rig.tags]"
        )
    if header[At.VERSION] != MAP_VERSION:
        raise RigError(
            f"{where} speaks handshake {header[At.VERSION]} and this labtuner {MAP_VERSION}; update one"
        )
    probe = header[At.PROBE : At.SIMULATED]
    order = next((order for order in BYTE_ORDERS if Codec("float32", order).decode(probe) == PROBE), None)
    if order is None:
        raise RigError(
            f"{where} gives {in_hex(probe)} for the test value {PROBE}; check how it encodes a REAL"
        )
    if order != study.rig.byte_order:
        raise RigError(f'{where} has another byte order than the study; set rig.byte_order = "{order}"')
    return header


def _name_differences(kind: str, ours: list[str], theirs: list[str]) -> list[str]:
    return [
        text.format(kind=kind, names=", ".join(names))
        for text, names in (
            ("the PLC lacks the {kind} {names}", [name for name in ours if name not in theirs]),
            ("the study lacks the {kind} {names}", [name for name in theirs if name not in ours]),
            ("the PLC repeats the {kind} {names}", sorted({n for n in theirs if theirs.count(n) > 1})),
        )
        if names
    ]
