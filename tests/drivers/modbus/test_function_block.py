"""What is particular to the Structured Text block. test_handshake.py runs it through the whole protocol."""

import math
import re
import struct
from contextlib import closing
from pathlib import Path

import blark.parse
import pytest
from command import wait_until
from handshake_plcs import SOURCE, BlockBench
from hypothesis import given, settings
from hypothesis import strategies as st
from labtuner.drivers.modbus import handshake_map as registers
from labtuner.drivers.modbus.handshake_client import HandshakeRig
from modbus_bench import ORIGINAL, finish, over_handshake
from structured_text import Program

from labtuner.errors import LinkError, RigError
from labtuner.rig import Run

ENUMS = (registers.At, registers.Command, registers.Result, registers.State, registers.Cause)
PROGRAM = Program(SOURCE)


def started(plc, **overrides):
    rig = HandshakeRig(over_handshake(plc.url, **overrides))
    rig.connect()
    rig.claim()
    rig.write({"Kp": 4, "Ti": 50})
    rig.start(Run("first", 0))
    return closing(rig)


def test_blark_accepts_the_syntax_and_would_notice_a_mistake():
    assert blark.parse.parse_source_code(SOURCE).exception is None
    assert blark.parse.parse_source_code("FUNCTION F : INT\nIF TRUE F := 1; END_IF;\nEND_FUNCTION").exception


def test_its_constants_and_array_sizes_are_those_of_the_python_map():
    block = PROGRAM.instance()
    expected = {f"{enum.__name__.upper()}_{each.name}": each.value for enum in ENUMS for each in enum}
    assert {
        name: v for name, v in block.items() if re.match("(AT|COMMAND|RESULT|STATE|CAUSE)_", name)
    } == expected
    for name in ("MAGIC", "MAP_VERSION", "PROBE", "COUNTER_WRAP"):
        assert block[name] == getattr(registers, name)
    sizes = [len(block[name]) for name in ("Reg", "Settings", "Signals", "Ring")]
    assert sizes == [registers.At.END, registers.MAX_SETTINGS, registers.MAX_SIGNALS, block["RING_SIZE"]]


def test_no_two_names_differ_only_in_case_which_the_language_ignores():
    names = [name.lower() for name in PROGRAM.instance()]
    assert len(set(names)) == len(names)


def test_the_manual_gives_each_register_and_code_its_number():
    manual = (Path(__file__).parents[3] / "docs" / "handshake.md").read_text("utf-8")
    for each in (each for enum in ENUMS for each in enum if each.name != "END"):
        assert f"| {each.value} | `{each.name}` |" in manual


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.floats(-(2.0**127), 2.0**127, width=32, allow_subnormal=False).filter(bool))
def test_its_arithmetic_gives_the_bits_of_a_float32_both_ways(value):
    words = struct.unpack(">2H", struct.pack(">f", value))
    assert tuple(PROGRAM.functions["LtWordOf"](value, half) for half in (True, False)) == words
    assert PROGRAM.functions["LtRealOf"](*words) == value


def test_a_failed_measurement_is_sent_as_not_a_number():
    words = [PROGRAM.functions["LtWordOf"](math.inf, half) for half in (True, False)]
    assert math.isnan(struct.unpack(">f", struct.pack(">2H", *words))[0])


def test_a_trace_longer_than_its_ring_arrives_whole():
    with BlockBench(100, ring_size=400) as plc, started(plc, experiment__steps=100) as rig:
        progress, samples = finish(rig)
    assert progress.phase == "completed"
    assert [sample.time_s for sample in samples] == list(range(101))


def test_samples_that_are_not_fetched_in_time_end_the_experiment_instead_of_being_lost():
    with BlockBench(5000, 60, ring_size=100) as plc, started(plc, experiment__steps=5000) as rig:
        wait_until(lambda: plc.settings == ORIGINAL)
        with pytest.raises(RigError, match="faster than they could be fetched"):
            finish(rig)


def test_cleared_registers_are_no_command_and_the_experiment_goes_on():
    with BlockBench(60) as plc, started(plc, experiment__steps=60) as rig:
        plc.set_holding_registers(0, [0] * registers.At.END)
        progress, samples = finish(rig)
        assert (progress.phase, len(samples), len(plc.experiments)) == ("completed", 61, 1)
        rig.connect()


def test_a_plc_that_answers_while_its_program_is_stopped_is_a_lost_link():
    with BlockBench(10_000, 0.5) as plc, started(plc, experiment__steps=10_000) as rig:
        plc.stopped = True
        with pytest.raises(LinkError, match="heartbeat has stopped"):
            finish(rig)
        rig.connect()
        assert [each.name for each in rig.inspect() if each.problem] == ["PLC heartbeat"]
