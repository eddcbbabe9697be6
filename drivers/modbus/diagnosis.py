"""Reads each tag for commissioning and, where it looks wrong, finds the mistake that would explain it.

A float read one register off often looks like its neighbour in another byte order. So each candidate
mistake is tried on all tags, and the one that makes sense of the most is named.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from labtuner.rig import Reading
from labtuner.study import Study

from ..codec import BYTE_ORDERS, Codec, in_hex
from .link import Link, RefusedError
from .tag_map import Register, Table

_OTHER_TABLE: dict[Table, Table] = {
    "holding": "input",
    "input": "holding",
    "coil": "discrete",
    "discrete": "coil",
}


@dataclass(frozen=True)
class _Mistake:
    cause: str
    corrected: Callable[[Register], Register]
    rarity: int = 0
    """Among mistakes that explain as much, only the commonest are named."""


def inspect_tags(study: Study, link: Link, registers: Sequence[Register]) -> list[Reading]:
    @cache
    def fetch(table: Table, address: int, count: int) -> list[int] | None:
        try:
            return link.read(table, address, count) if 0 <= address <= 65536 - count else None
        except RefusedError:
            return None

    def sensible(register: Register) -> float | None:
        words = fetch(register.table, register.address, register.codec.size)
        return None if words is None or _doubt(study, register, words) else register.codec.decode(words)

    def likely_cause(register: Register) -> str:
        ranked = [
            (
                (-sum(sensible(mistake.corrected(each)) is not None for each in registers), mistake.rarity),
                mistake,
                value,
            )
            for mistake in _mistakes(study, register)
            # Unused registers are 0, so a 0 somewhere else is no evidence.
            if (value := sensible(mistake.corrected(register)))
        ]
        if not ranked:
            return "check its address, type and scale against the PLC's tag list"
        best = min(rank for rank, _, _ in ranked)
        causes = [
            f"{mistake.cause} (it then reads {value:g})" for rank, mistake, value in ranked if rank == best
        ]
        return f"likely cause: {', or '.join(causes)}"

    readings = []
    for register in registers:
        began = time.perf_counter()
        try:
            words = link.read(register.table, register.address, register.codec.size)
            value, raw, doubt = register.codec.decode(words), in_hex(words), _doubt(study, register, words)
        except RefusedError as refusal:
            value, raw, doubt = None, "", f"the device refuses to read it (exception {refusal.code})"
        round_trip_s = time.perf_counter() - began
        problem = f"{doubt}; {likely_cause(register)}" if doubt else ""
        readings.append(Reading(register.name, value, raw, round_trip_s, problem))
    return readings


def _doubt(study: Study, register: Register, words: list[int]) -> str:
    value = register.codec.decode(words)
    if not math.isfinite(value):
        return "is not a number"
    if register.codec.is_float and 0 < abs(register.codec.raw(words)) < 1e-15:
        return "is too small to be meant"
    if signal := study.signals.get(register.name):
        if signal.trip:
            low, high = signal.trip
            return "" if low <= value <= high else f"is beyond its trip limits, {low:g} to {high:g}"
        (low, high), log = signal.range, False
    elif register.name in study.space.names:
        dimension = study.space[register.name]
        low, high, log = dimension.low, dimension.high, dimension.log
    else:
        return ""
    # A plant at rest, or its present tuning, may well lie somewhat outside what the campaign will use.
    least, most = (low / 10, high * 10) if log else (low - (high - low), high + (high - low))
    return "" if least <= value <= most else f"is far outside {low:g} to {high:g}"


def _mistakes(study: Study, suspect: Register) -> list[_Mistake]:
    def altered(shift: int = 0, order: str = "") -> Callable[[Register], Register]:
        def corrected(each: Register) -> Register:
            codec = replace(each.codec, byte_order=order) if order and each.codec.size > 1 else each.codec
            return replace(each, address=each.address + shift, codec=codec)

        return corrected

    def instead(register: Register) -> Callable[[Register], Register]:
        return lambda each: register if each == suspect else each

    def recoded(cause: str, codec: Codec, rarity: int) -> _Mistake:
        return _Mistake(cause, instead(replace(suspect, codec=codec)), rarity)

    codec, numbering = suspect.codec, study.rig.numbering
    shifts = {-1: "off by one, so subtract 1 from the address", 1: "off by one, so add 1 to the address"}
    if numbering == "zero_based":
        shifts[-1] = 'off by one, so set rig.numbering = "one_based"'
    if numbering == "one_based":
        shifts[1] = 'off by one, so set rig.numbering = "zero_based"'
    mistakes = [_Mistake(cause, altered(shift)) for shift, cause in shifts.items()]
    for order in BYTE_ORDERS:
        if order != codec.byte_order and codec.size > 1:
            cause = f'the byte order, so set byte_order = "{order}"'
            mistakes.append(_Mistake(cause, altered(0, order)))
            mistakes += [
                _Mistake(f"{also}, and {cause}", altered(by, order), 3) for by, also in shifts.items()
            ]
    table = _OTHER_TABLE[suspect.table]
    mistakes.append(
        _Mistake(f'the table, so set table = "{table}"', instead(replace(suspect, table=table)), 1)
    )
    if numbering != "modicon" and suspect.address >= 30_000:
        first = 0 if numbering == "one_based" else 1
        cause = 'Modicon addresses, so set rig.numbering = "modicon"'
        mistakes.append(
            _Mistake(
                cause,
                lambda each: replace(
                    each,
                    table="input" if each.address // 10_000 == 3 else each.table,
                    address=each.address % 10_000 - first,
                ),
            )
        )
    if "int" in codec.type:
        for factor in (0.001, 0.01, 0.1, 10, 100):
            scale = float(f"{codec.scale * factor:.12g}")
            mistakes.append(recoded(f"the scale, so set scale = {scale:g}", replace(codec, scale=scale), 1))
        signed = codec.type[1:] if codec.type.startswith("u") else f"u{codec.type}"
        mistakes.append(recoded(f'the sign, so set type = "{signed}"', replace(codec, type=signed), 0))
        if codec.size == 1:
            order = "ABCD" if codec.byte_order in ("BADC", "DCBA") else "BADC"
            cause = f'the byte order, so give this tag byte_order = "{order}"'
            mistakes.append(recoded(cause, replace(codec, byte_order=order), 1))
    if codec.size == 2:
        kind = "int32" if codec.is_float else "float32"
        mistakes.append(recoded(f'the type, so set type = "{kind}"', replace(codec, type=kind), 2))
    return mistakes
