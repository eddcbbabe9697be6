"""Our client against pyModbusTCP's server, and against replies that are lost, late or wrong."""

import math
import os
import struct
import time
from contextlib import closing, contextmanager, suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from labtuner.drivers.modbus.endpoint import parse_endpoint
from labtuner.drivers.modbus.listener import Area, Listener
from labtuner.drivers.modbus.tags import ModbusTags
from modbus_bench import HASTY, ORIGINAL, ForeignPlc, free_port, jacket, low_word_first
from modbus_faults import Proxy, once
from pyModbusTCP.utils import crc16
from wire_formats import with_pdu

from labtuner.errors import LinkError, RigError


@contextmanager
def opened(url, **overrides):
    with closing(ModbusTags(jacket(url, **overrides))) as tags:
        tags.open()
        yield tags


def test_all_four_tables_are_read_and_two_written(plc):
    extra = {
        "rig__tags__pump": {"address": 3, "table": "coil"},
        "rig__tags__valve": {"address": 4, "table": "coil"},
        "rig__tags__door": {"address": 9, "table": "discrete"},
        "rig__tags__flow": {"address": 7, "type": "uint16", "scale": 0.5, "offset": -10},
    }
    plc.set_discrete_inputs(9, [True])
    with opened(plc.url, **extra) as tags:
        tags.write({"Kp": 0.75, "pump": 0, "valve": 1, "flow": 40})
        values = tags.read(["PV", "Ti", "door", "pump", "valve"])
    assert values == {"PV": 35, "Ti": 80, "door": 1, "pump": 0, "valve": 1}
    assert plc.settings == ORIGINAL | {"Kp": 0.75}
    assert (plc.get_coils(3, 2), plc.get_holding_registers(7)) == ([False, True], [100])


@pytest.mark.parametrize(
    ("table", "bank", "kind"),
    [
        ("coil", "coils", None),
        ("discrete", "discrete_inputs", None),
        ("input", "input_registers", "uint16"),
        ("holding", "holding_registers", "int16"),
    ],
)
def test_the_mode_tag_may_lie_in_any_table(plc, table, bank, kind):
    getattr(plc, f"set_{bank}")(20, [1])
    tag = {"address": 20, "table": table} | ({"type": kind} if kind else {})
    with opened(plc.url, rig__mode="auto", rig__tags__auto=tag) as tags:
        assert tags.read(["auto"]) == {"auto": 1}
        assert not tags.inspect(["auto"])[0].problem


def test_neighbours_share_a_request_and_a_gap_is_not_bridged(proxy):
    with opened(proxy.url) as tags:
        tags.read(["SP", "PV", "Kp", "Ti"])
        tags.read(["SP", "Kp"])
    asked = [(each.function, each.address, each.count) for each in proxy.requests]
    assert asked == [(3, 100, 6), (4, 10, 1), (3, 100, 2), (3, 104, 2)]


def test_a_small_block_size_never_splits_a_value(proxy):
    with opened(proxy.url, rig__block_size=5) as tags:
        assert tags.read(list(ORIGINAL)) == ORIGINAL
    assert [(each.address, each.count) for each in proxy.requests] == [(100, 4), (104, 2)]


def test_writes_stop_at_123_registers_and_reads_at_125(proxy):
    many = {f"v{index}": index + 0.5 for index in range(63)}
    places = {
        f"rig__tags__{name}": {"address": 200 + 2 * at, "type": "float32"} for at, name in enumerate(many)
    }
    with opened(proxy.url, rig__block_size=125, **places) as tags:
        tags.write(many)
        assert tags.read(list(many)) == many
    assert [each.count for each in proxy.requests] == [122, 4, 124, 2]


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e39])
def test_nothing_is_sent_when_one_value_does_not_fit(proxy, value):
    with opened(proxy.url) as tags, pytest.raises(RigError, match="SP was not written"):
        tags.write({"Kp": 1, "SP": value})
    assert not proxy.requests


@pytest.mark.parametrize("fault", ["drop", "late", "truncate"])
def test_a_write_whose_reply_is_lost_is_read_back_and_not_sent_again(plc, proxy, fault):
    proxy.fault = once(fault)
    with opened(proxy.url, **HASTY) as tags:
        tags.write({"Kp": 4})
    assert [each.function for each in proxy.requests] == [16, 3]
    assert plc.settings["Kp"] == 4


def test_a_write_that_never_arrived_is_reported_and_not_sent_again(plc, proxy):
    proxy.fault = once("lose request")
    with opened(proxy.url, **HASTY) as tags, pytest.raises(LinkError):
        tags.write({"Kp": 4})
    assert len(proxy.writes) == 1
    assert plc.settings == ORIGINAL


@pytest.mark.parametrize("fault", ["lose request", "drop", "late", "truncate"])
def test_one_lost_reading_is_asked_for_again_on_a_new_connection(proxy, fault):
    proxy.fault = once(fault)
    with opened(proxy.url, **HASTY) as tags:
        assert [tags.read(["Kp"]), tags.read(["Ti"])] == [{"Kp": 2.5}, {"Ti": 80}]
    assert len(proxy.connections) >= 2


def test_a_duplicated_reply_is_not_taken_for_the_next(proxy):
    proxy.fault = lambda request: "duplicate"
    with opened(proxy.url) as tags:
        assert {name: tags.read([name])[name] for name in ORIGINAL} == ORIGINAL


@pytest.mark.parametrize(
    "pdu",
    [b"\x03\x02\x00\x01", b"\x03\x0e" + bytes(14), b"\x04\x0c" + bytes(12), b"\x84\x02"],
    ids=["too few", "too many", "another table", "another function's exception"],
)
def test_a_reply_that_does_not_fit_a_read_is_not_believed(proxy, pdu):
    proxy.fault = lambda request: with_pdu(pdu)
    with opened(proxy.url) as tags, pytest.raises(LinkError):
        tags.read(list(ORIGINAL))


@pytest.mark.parametrize(
    "pdu",
    [b"\x03\x04" + bytes(4), b"\x10\x00\x65\x00\x02", b"\x10\x00\x64\x00\x01"],
    ids=["a read's reply", "another address", "another count"],
)
def test_a_reply_that_does_not_fit_a_write_is_not_believed(proxy, pdu):
    proxy.fault = lambda request: with_pdu(pdu if request.writes else b"\x03\x04" + bytes(4))
    with opened(proxy.url) as tags, pytest.raises(LinkError):
        tags.write({"Kp": 4})


def test_silence_names_the_unit_id(proxy):
    proxy.fault = lambda request: "drop"
    with (
        opened(proxy.url, rig__unit_id=17, **HASTY) as tags,
        pytest.raises(LinkError, match=r"unit id 17.*rig\.unit_id"),
    ):
        tags.read(["Kp"])


def test_values_in_separate_requests_go_in_the_order_in_which_they_come(plc, proxy):
    with opened(proxy.url) as tags:
        tags.write({"SP": 40, "Kp": 1})
        tags.write({"Ti": 9, "Kp": 2})
    assert [each.address for each in proxy.requests] == [104, 100, 100]


def test_a_device_without_block_writes_gets_single_ones(plc, proxy):
    proxy.fault = lambda request: (
        with_pdu(bytes([request.function + 128, 1])) if request.function > 6 else None
    )
    extra = {"rig__tags__a": {"address": 1, "type": "int16"}, "rig__tags__b": {"address": 1, "table": "coil"}}
    with opened(proxy.url, **extra) as tags:
        tags.write({"a": 1, "b": 0})
        tags.write({"a": -2, "b": 1})
    assert [each.function for each in proxy.requests] == [16, 6, 15, 5, 6, 5]
    assert (plc.get_holding_registers(1), plc.get_coils(1)) == ([0xFFFE], [True])


@pytest.mark.parametrize("answer", [2, "lose request"])
def test_a_device_that_meets_function_16_in_another_way_gets_single_writes_too(plc, proxy, answer):
    proxy.fault = lambda request: answer if request.function == 16 else None
    extra = {f"rig__tags__{name}": {"address": at, "type": "int16"} for at, name in enumerate("ab")}
    with opened(proxy.url, **extra, **HASTY) as tags:
        with suppress(LinkError):
            tags.write({"a": 5, "b": 6})
        tags.open()
        tags.write({"a": 7, "b": 8})
    assert plc.get_holding_registers(0, 2) == [7, 8]
    assert sum(each.function == 16 for each in proxy.requests) == 1


def test_bits_of_a_status_word_are_read_together_and_written_alone(plc, proxy):
    bits = {"auto": {"bit": 15}, "run": {"bit": 0}, "high": {"bit": 17, "type": "uint32"}}
    places = {f"rig__tags__{name}": {"address": 20} | tag for name, tag in bits.items()}
    plc.set_holding_registers(20, [0x80F0, 0x0002])
    with opened(proxy.url, rig__mode="auto", **places) as tags:
        assert tags.read(list(bits)) == {"auto": 1, "run": 0, "high": 1}
        assert len(proxy.requests) == 1
        tags.write({"run": 1, "high": 0})
    assert plc.get_holding_registers(20, 2) == [0x80F1, 0]


def test_a_device_without_block_writes_gets_neighbours_one_by_one(plc, proxy):
    proxy.fault = lambda request: 1 if request.function == 16 else None
    extra = {f"rig__tags__{name}": {"address": at, "type": "int16"} for at, name in enumerate("ab")}
    with opened(proxy.url, **extra) as tags:
        tags.write({"a": 7, "b": 8})
        with pytest.raises(RigError, match=r"Kp: .*illegal function.*half written"):
            tags.write({"Kp": 4})
    assert plc.get_holding_registers(0, 2) == [7, 8]


@pytest.mark.parametrize(
    "url", [f"modbus://127.0.0.1:{free_port()}", "modbus+rtu://no-such-port"], ids=["tcp", "rtu"]
)
def test_an_absent_device_is_named_with_what_to_check(url):
    with pytest.raises(LinkError, match=r"cannot open modbus.*check the"):
        ModbusTags(jacket(url)).open()


def test_a_malformed_reply_gives_a_value_of_the_right_shape_or_one_of_our_errors():
    pdus = st.builds(
        lambda first, rest: first + rest,
        st.sampled_from([b"", b"\x03", b"\x83", b"\x2b\x0e", b"\x14", b"\x18", b"\x08"]),
        st.binary(max_size=12),
    )

    @settings(derandomize=True, database=None, deadline=None, max_examples=80)
    @given(pdus, st.booleans())
    def check(pdu, framed):
        proxy.fault = lambda request: with_pdu(pdu) if framed else lambda reply: pdu
        try:
            with opened(proxy.url, rig__timeout_s=0.02) as tags:
                value = tags.read(["Kp"])["Kp"]
        except RigError:
            return
        assert framed and pdu[:2] == b"\x03\x04" and len(pdu) == 6
        assert math.isnan(value) or low_word_first(value) == list(struct.unpack(">2H", pdu[2:]))

    with ForeignPlc() as plc, Proxy(plc.url) as proxy:
        check()


class Bank:
    def __init__(self):
        self.words = [word for value in ORIGINAL.values() for word in low_word_first(value)]

    def read(self, table, address, count):
        return self.words[address - 100 :][:count]

    def write(self, table, address, words):
        self.words[address - 100 : address - 100 + len(words)] = words


@pytest.fixture
def serial_device(line):
    with closing(Listener(parse_endpoint(line.server_url, 1), 1, [Area("holding", 100, 6, True)], Bank())):
        yield line


@pytest.mark.parametrize(
    "fault",
    ["drop", "duplicate", "truncate", lambda reply: reply[:3] + bytes([reply[3] ^ 1]) + reply[4:]],
    ids=["drop", "duplicate", "truncate", "bad CRC"],
)
def test_a_serial_line_survives_one_bad_frame(serial_device, fault):
    serial_device.fault = once(fault)
    with opened(serial_device.url, **HASTY) as tags:
        assert tags.read(["Kp"]) == {"Kp": 2.5}
        tags.write({"Ti": 7})
        assert tags.read(["Ti"]) == {"Ti": 7}


def test_serial_frames_are_those_of_another_library(serial_device):
    with opened(serial_device.url) as tags:
        tags.read(["Kp"])
    frame = b"\x01\x03\x04\x00\x00\x40\x20"
    assert serial_device.heard == frame + struct.pack("<H", crc16(frame))


def test_a_serial_device_stays_silent_for_another_unit(serial_device):
    with (
        opened(serial_device.url, rig__unit_id=9, rig__timeout_s=0.1) as tags,
        pytest.raises(LinkError, match="unit id 9"),
    ):
        tags.read(["Kp"])
    assert serial_device.heard == b""


def test_a_cut_request_does_not_deafen_a_serial_server(serial_device):
    os.write(serial_device.server_end, b"\x01\x10\x00\x64\x00\x7b\xf6\x00")
    time.sleep(0.4)
    with opened(serial_device.url) as tags:
        assert tags.read(["Kp"]) == {"Kp": 2.5}


def test_a_serial_port_has_one_owner(serial_device):
    with opened(serial_device.url), pytest.raises(LinkError, match="no other program"):
        ModbusTags(jacket(serial_device.url)).open()


@pytest.mark.parametrize("unit_id", [0, 255])
def test_over_tcp_the_units_that_mean_the_device_itself_are_answered(plc, unit_id):
    with opened(plc.url, rig__unit_id=unit_id) as tags:
        tags.write({"Kp": 3})
        assert tags.read(["Kp"]) == {"Kp": 3}
