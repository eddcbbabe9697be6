"""The simulated PLC, seen through pyModbusTCP's client and through campaigns."""

import socket
import struct
import time
from contextlib import ExitStack, closing

import pytest
from command import wait_until
from labtuner.drivers.modbus.register_server import RegisterServer
from labtuner.drivers.zeromq.server import ZmqServer
from labtuner.sim.tags import PlantTags
from modbus_bench import campaign_of, foreign_client, low_word_first, serving
from studies import quick_study

from labtuner.errors import StudyError
from labtuner.experiment.tags_rig import device_of
from labtuner.rig import make_rig
from labtuner.study import load_study

ANY_PORT = "modbus://127.0.0.1:0"
BY_COIL = {"rig__tags__restart": {"address": 21, "table": "coil"}}
BEATING = {"rig__heartbeat": "beat", "rig__tags__beat": {"address": 40001, "type": "int16"}}


def example(name, speed, **overrides):
    return quick_study(name, rig__speed=speed, **overrides)


def floats(words):
    return struct.unpack(f">{len(words) // 2}f", struct.pack(f">{len(words)}H", *words))


def test_the_plcs_own_pid_takes_the_heater_to_a_new_set_point():
    with (
        serving(RegisterServer(example("heater_plc", 1000), ANY_PORT)) as server,
        foreign_client(server.url) as client,
    ):
        assert client.read_holding_registers(100, 6) == [
            *low_word_first(0.8),
            *low_word_first(120),
            *low_word_first(35),
        ]
        assert client.write_multiple_registers(
            100, [*low_word_first(2), *low_word_first(60), *low_word_first(60)]
        )
        # 40 K above ambient at 0.8 K for each percent takes half the power.
        wait_until(lambda: client.read_input_registers(10, 2) == pytest.approx([6000, 5000], abs=20))
        assert server.warnings == []


def test_a_served_master_overwrites_its_slaves_setpoint_until_it_is_put_in_manual():
    mode = {"loops.reactor.mode": "auto", "rig.tags.auto": {"address": 0, "table": "coil"}}
    with (
        serving(RegisterServer(load_study("cascade", {"rig.speed": 100, **mode}), ANY_PORT)) as server,
        foreign_client(server.url) as client,
    ):
        seventy = list(struct.unpack(">2H", struct.pack(">f", 70)))
        assert client.write_multiple_registers(110, seventy)
        wait_until(lambda: floats(client.read_holding_registers(110, 2))[0] < 55)
        assert client.write_single_coil(0, False)
        assert client.write_multiple_registers(110, seventy)
        # The reactor's PV and OP, and the jacket's: 20 K more takes 25% more of the valve.
        wait_until(
            lambda: floats(client.read_input_registers(10, 8)) == pytest.approx([80, 70, 70, 70], abs=0.2)
        )


def test_bits_share_a_register_and_rtu_frames_are_served_over_tcp():
    bits = {"rig__tags__auto": {"address": 40001, "bit": 9}, "rig__tags__pump": {"address": 40001, "bit": 0}}
    bits["rig__mode"] = "auto"
    with serving(RegisterServer(example("heater_plc", 1, **bits), "modbus+rtutcp://127.0.0.1:0")) as server:
        with closing(device_of(example("heater_plc", 1, rig__url=server.url, **bits))) as tags:
            tags.open()
            tags.write({"pump": 1})
            assert tags.read(["auto", "pump", "SP"]) == {"auto": 1, "pump": 1, "SP": 35}
        with socket.create_connection(("127.0.0.1", int(server.url.rpartition(":")[2])), 10) as client:
            client.sendall(bytes.fromhex("01 03 0000 0001 840A"))
            assert client.recv(7)[:5] == bytes.fromhex("01 03 02 0201")


def test_addresses_outside_the_tags_and_values_that_are_no_numbers_are_refused():
    with (
        serving(RegisterServer(example("heater_plc", 1), ANY_PORT)) as server,
        foreign_client(server.url) as client,
    ):
        for attempt, exception in (
            (lambda: client.read_holding_registers(99, 2), 2),
            (lambda: client.read_input_registers(11, 2), 2),
            (lambda: client.write_single_register(10, 1), 2),
            (lambda: client.write_multiple_registers(100, [0, 0x7FC0]), 3),
        ):
            assert not attempt()
            assert client.last_except == exception
        assert client.read_holding_registers(100, 2) == low_word_first(0.8)


def test_plant_time_passes_at_the_stated_speed():
    study = example("cstr_modbus", 40, **BY_COIL)
    reference = quick_study()
    with serving(RegisterServer(study, ANY_PORT)) as server, foreign_client(server.url) as client:
        client.write_single_coil(21, True)
        before = time.perf_counter()
        client.write_single_coil(21, False)
        released = time.perf_counter()
        time.sleep(0.5)
        asked = time.perf_counter()
        temperature = floats(client.read_holding_registers(2, 2))[0]
        after = time.perf_counter()

    def warmed(seconds):
        plant = PlantTags(reference)
        plant.advance(40 * seconds)
        return plant.read(["T_R"])["T_R"]

    least, most = sorted([warmed(asked - released), warmed(after - before)])
    assert least - 1e-3 <= temperature <= most + 1e-3
    assert abs(temperature - 100) > 0.1


def test_the_restart_tag_holds_the_reactor_at_its_initial_state():
    with (
        serving(RegisterServer(example("cstr_modbus", 1000, **BY_COIL), ANY_PORT)) as server,
        foreign_client(server.url) as client,
    ):
        wait_until(lambda: abs(floats(client.read_holding_registers(2, 2))[0] - 100) > 1)
        assert client.write_single_coil(21, True)
        time.sleep(0.1)
        assert floats(client.read_holding_registers(0, 4)) == (1, 100)
        assert client.read_coils(20, 3) == [False, True, False]
        assert not client.write_multiple_registers(2, [0, 0])


def test_when_the_heartbeat_stops_the_input_goes_safe():
    study = example("cstr_modbus", 1, safety__watchdog_s=0.5)
    with serving(RegisterServer(study, ANY_PORT)) as server, foreign_client(server.url) as client:
        client.write_multiple_registers(10, [0x41F0, 0, 1])
        assert floats(client.read_holding_registers(10, 2)) == (30,)
        # The same count again is no beat.
        wait_until(
            lambda: (
                client.write_single_register(12, 1) and client.read_holding_registers(10, 2) == [0x40A0, 0]
            )
        )


@pytest.mark.parametrize(("last_beat", "gain"), [(2, 0.8), (0, 3)], ids=["stopped", "signed off"])
def test_a_stopped_heartbeat_brings_back_the_tuning_unless_it_signed_off(last_beat, gain):
    study = example("heater_plc", 1, safety__watchdog_s=0.5, **BEATING)
    with serving(RegisterServer(study, ANY_PORT)) as server, foreign_client(server.url) as client:
        client.write_single_register(0, 1)
        client.write_multiple_registers(100, low_word_first(3))
        client.write_single_register(0, last_beat)
        time.sleep(0.6)
        assert client.read_holding_registers(100, 2) == low_word_first(gain)


@pytest.mark.parametrize(
    ("name", "changes", "key"),
    [
        ("cstr", {}, "rig.tags"),
        ("cstr_modbus", {"rig.speed": "max"}, "rig.speed"),
        ("cstr_modbus", {"rig.plant": None}, "rig.plant"),
        ("cstr_modbus", {"rig.options.restart_tag": "restrat"}, "rig.options.restart_tag"),
        ("heater_plc", {"parameters.Ti.present": None}, "parameters.Ti.present"),
        ("heater_plc", {"controller": None}, "controller"),
    ],
)
def test_a_study_that_cannot_be_served_is_refused_by_its_key(name, changes, key):
    with pytest.raises(StudyError) as refusal:
        RegisterServer(load_study(name, changes), ANY_PORT)
    assert refusal.value.key == key


@pytest.mark.parametrize("over_zeromq", [False, True], ids=["in process", "behind ZeroMQ"])
def test_the_hosted_mpc_starts_each_trial_from_the_initial_state_and_ends_safe(tmp_path, over_zeromq):
    with ExitStack() as stack:
        server = stack.enter_context(serving(RegisterServer(example("cstr_modbus", 200), ANY_PORT)))
        study = example("cstr_modbus", 200, rig__url=server.url, experiment__steps=10)
        if over_zeromq:
            host = stack.enter_context(serving(ZmqServer(study, make_rig(study), "zmq://127.0.0.1:0")))
            study = example("cstr_modbus", 200, rig__driver="zmq", rig__url=host.url, experiment__steps=10)
        tunings = [dict.fromkeys(study.space.names, value) for value in (0.0, 0.1)]
        with campaign_of(study, tmp_path / "log.sqlite", tunings) as (campaign, _):
            traces = [trial.traces[0] for trial in campaign.log.trials(traces=True)]
        with foreign_client(server.url) as client:
            assert floats(client.read_holding_registers(10, 2)) == (5,)
    assert [len(trace) for trace in traces] == [11, 11]
    for trace in traces:
        assert 99 < trace.columns["T_R"][0] < traces[0].columns["T_R"][5] < traces[0].columns["T_R"][-1]


def test_a_tuning_applied_over_a_serial_line_outlasts_the_watchdog(line, tmp_path):
    changes = {"experiment__steps": 5, "safety__watchdog_s": 1.5, **BEATING}
    with serving(server := RegisterServer(example("heater_plc", 200, **changes), line.server_url)):
        study = example(
            "heater_plc", 200, rig__url=line.url, experiment__reset={"set": {"SP": 35}}, **changes
        )
        with campaign_of(study, tmp_path / "log.sqlite", [{"Kp": 3, "Ti": 60}]) as (campaign, _):
            assert server.read("holding", 100, 2) == low_word_first(0.8)
            campaign.apply(1)
        time.sleep(1.6)
        assert server.read("holding", 100, 2) == low_word_first(3)


def test_a_loops_output_can_be_written_in_manual_only():
    changes = {
        "rig.speed": 200,
        "rig.mode": "auto",
        "rig.tags.auto": {"address": 0, "type": "int16"},
        "rig.tags.OP": {"address": 12, "type": "float32"},
    }
    forty_five = [0x4234, 0]
    with (
        serving(RegisterServer(load_study("loop", changes), ANY_PORT)) as server,
        foreign_client(server.url) as client,
    ):
        assert client.read_holding_registers(0, 1) == [1]
        assert not client.write_multiple_registers(12, forty_five)
        assert client.write_single_register(0, 0) and client.write_multiple_registers(12, forty_five)
        # 5% more than the 40% that holds PV at 50, with a gain of 2.
        wait_until(lambda: floats(client.read_input_registers(10, 2))[0] > 59.5)
        assert client.write_single_register(0, 1)
        wait_until(lambda: floats(client.read_holding_registers(12, 2))[0] < 44)
