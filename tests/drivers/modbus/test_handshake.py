"""The handshake, held against both of its PLCs: the soft one, and the Structured Text block."""

import math
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from command import wait_until
from handshake_plcs import BlockBench, SoftBench
from labtuner.drivers.modbus.handshake_client import HandshakeRig
from modbus_bench import HASTY, ORIGINAL, finish, foreign_client, over_handshake
from modbus_faults import Proxy, once

from labtuner.errors import LinkError, RigError
from labtuner.rig import Run

TUNING = {"Kp": 4.0, "Ti": 50.0}
LONG = {"experiment__steps": 10_000}


@pytest.fixture(params=[SoftBench, BlockBench], ids=["soft", "block"])
def bench(request):
    """Gives a PLC, a proxy in front of it, and a rig that has claimed it."""
    with ExitStack() as stack:

        def make(claim=True, **overrides):
            plc = stack.enter_context(request.param(**overrides))
            proxy = stack.enter_context(Proxy(plc.url))
            rig = stack.enter_context(closing(HandshakeRig(over_handshake(proxy.url, **overrides))))
            if claim:
                rig.connect()
                rig.claim()
            return plc, proxy, rig

        yield make


def begin(plc, rig):
    rig.write(TUNING)
    rig.start(Run("first", 0))
    wait_until(lambda: rig.poll(0.05).samples)
    assert plc.settings == TUNING | {"SP": 60}


class ByHand:
    """A client on another Modbus stack, written from docs/handshake.md."""

    def __init__(self, client):
        self.client, self.sequence = client, 0
        names = struct.pack(">20H", *client.read_holding_registers(624, 20)).decode().replace(" ", "")
        self.names = ",".join(names.split(";")[:2]).split(",")

    def stage(self, command, values=None, token=7, run=0):
        self.sequence += 1
        values = values or {}
        given = sum(1 << self.names.index(name) for name in values)
        floats = struct.pack(">3f", *(values.get(name, 0) for name in self.names))
        body = [command, 0, token, 0, run, 0, 0, given, 0, 0, 0, *struct.unpack(">6H", floats)]
        check = 1
        for word in [self.sequence, *body]:
            check = (check * 251 + word) % 65521
        assert self.client.write_multiple_registers(36, [check, *body])

    def commit(self):
        assert self.client.write_single_register(35, self.sequence)
        wait_until(lambda: self.client.read_holding_registers(14) == [self.sequence])
        time.sleep(0.02)
        return self.client.read_holding_registers(15)[0]

    def send(self, *arguments, **keywords):
        self.stage(*arguments, **keywords)
        return self.commit()


def test_a_trial_runs_with_the_tuning_that_was_read_back_and_ends_restored(bench):
    plc, _, rig = bench()
    assert rig.read() == ORIGINAL
    taken = rig.write({"Kp": 0.2, "Ti": 33.3})
    assert taken == pytest.approx({"Kp": 0.2, "Ti": 33.3}, rel=1e-7)
    for replicate in ("first", "second"):
        rig.start(Run(replicate, 0))
        progress, samples = finish(rig)
        assert progress.phase == "completed"
        assert [(each.step, each.values) for each in samples] == [(k, {"PV": 60, "SP": 60}) for k in range(9)]
    assert plc.experiments == [taken, taken]
    assert rig.restore(ORIGINAL) == plc.settings == ORIGINAL


def test_connecting_and_inspecting_write_nothing(bench):
    _, proxy, rig = bench(claim=False)
    assert rig.connect().watchdog
    readings = {each.name: each for each in rig.inspect()}
    rig.close()
    assert (readings["Kp"].value, readings["Kp"].raw, readings["PV"].value) == (2.5, "4020 0000", 35)
    assert not any(each.problem for each in readings.values())
    assert not proxy.writes


def test_a_vector_is_staged_then_read_back_and_only_then_numbered(bench):
    _, proxy, rig = bench()
    proxy.requests.clear()
    rig.write(TUNING)
    steps = [(each.function, each.address) for each in proxy.requests if each.address in (35, 36)]
    assert steps == [(16, 36), (3, 36), (16, 35)]
    assert all(each.words != (0,) for each in proxy.writes)


def test_a_staged_vector_that_reads_back_wrong_is_never_numbered(bench):
    plc, proxy, rig = bench()
    proxy.requests.clear()
    proxy.fault = once(
        lambda reply: reply[:-1] + b"\x55", lambda each: (each.function, each.address) == (3, 36)
    )
    with pytest.raises(LinkError, match="did not keep"):
        rig.write(TUNING)
    assert 35 not in [each.address for each in proxy.writes]
    assert plc.settings == ORIGINAL


def test_the_plc_refuses_what_is_half_written_out_of_limits_or_not_the_owners(bench):
    plc, _, _ = bench(claim=False)
    with foreign_client(plc.url) as client:
        hand = ByHand(client)
        assert hand.send(2, TUNING) == 3
        assert hand.send(1, token=0) == 3
        assert hand.send(1) == 1
        hand.stage(2, TUNING)
        client.write_multiple_registers(50, [0x4100, 0])
        assert hand.commit() == 2
        for tuning in ({"Kp": 21, "Ti": 50}, {"Kp": math.nan, "Ti": 50}, {"Kp": 4}):
            assert hand.send(2, tuning) == 5
        assert hand.send(5, {"SP": 500}) == 5
        assert [hand.send(2, TUNING, token=8), hand.send(1, token=8)] == [3, 3]
        assert [hand.send(3, run=1), hand.send(99)] == [7, 8]
        assert plc.settings == ORIGINAL
        assert hand.send(2, TUNING) == 1
        assert plc.settings == ORIGINAL | TUNING


def test_neither_zeros_nor_a_repeated_number_nor_a_repeated_run_starts_anything(bench):
    plc, _, _ = bench(claim=False)
    with foreign_client(plc.url) as client:
        hand = ByHand(client)
        assert [hand.send(1), hand.send(2, TUNING), hand.send(3, run=5)] == [1, 1, 1]
        wait_until(lambda: client.read_holding_registers(16) == [3])
        client.write_multiple_registers(30, [0] * 30)
        time.sleep(0.1)
        assert [hand.commit(), hand.send(3, run=5)] == [1, 1]
        assert client.read_holding_registers(16) == [3]
    assert len(plc.experiments) == 1


@pytest.mark.parametrize("fault", ["drop", "reset"])
def test_a_start_whose_reply_is_lost_happens_once(bench, fault):
    plc, proxy, rig = bench(**HASTY)
    rig.write(TUNING)
    proxy.fault = once(fault, lambda request: request.address == 35)
    try:
        rig.start(Run("only", 0))
    except LinkError:
        rig.connect()
        rig.claim()
        rig.start(Run("only", 0))
    progress, samples = finish(rig)
    assert (progress.phase, len(samples), len(plc.experiments)) == ("completed", 9, 1)


def test_a_window_that_fails_its_checksum_is_fetched_again(bench):
    _, proxy, rig = bench()
    proxy.fault = once(lambda reply: reply[:-1] + b"\x55", lambda request: request.address == 986, times=2)
    rig.write(TUNING)
    rig.start(Run("first", 0))
    assert [sample.values for sample in finish(rig)[1]] == [{"PV": 60, "SP": 60}] * 9
    assert proxy.fault.left == 0


def test_idle_polls_keep_control_and_silence_brings_back_the_baseline_for_good(bench):
    plc, _, rig = bench(**LONG, safety__watchdog_s=1)
    rig.poll(1.2)
    begin(plc, rig)
    wait_until(lambda: plc.settings == ORIGINAL)
    with pytest.raises(LinkError, match="watchdog ran out"):
        finish(rig)
    rig.connect()
    rig.claim()
    with pytest.raises(RigError, match="needs the tuning again"):
        rig.start(Run("second", 0))
    assert (plc.settings, len(plc.experiments)) == (ORIGINAL, 1)


def test_a_rival_is_refused_without_writing_and_gets_control_once_the_owner_is_dead(bench):
    plc, _, rig = bench(**LONG, safety__watchdog_s=1.5)
    begin(plc, rig)
    with Proxy(plc.url) as proxy, closing(HandshakeRig(over_handshake(proxy.url, **LONG))) as rival:
        rival.connect()
        with ThreadPoolExecutor() as pool:
            attempt = pool.submit(rival.claim)
            while not attempt.done():
                assert rig.poll(0.05).phase == "running"
        with pytest.raises(RigError, match="another campaign"):
            attempt.result()
        assert not proxy.writes
        rival.claim()
        assert rival.read() == plc.settings == ORIGINAL


def test_withdrawing_the_permit_ends_the_experiment_and_nothing_changes_without_it(bench):
    plc, _, rig = bench(**LONG)
    begin(plc, rig)
    plc.permit(False)
    with pytest.raises(RigError, match="withdrew the permit"):
        finish(rig)
    assert plc.settings == ORIGINAL
    with foreign_client(plc.url) as client:
        client.write_single_register(11, 1)
    for change in (lambda: rig.write(TUNING), lambda: rig.restore(ORIGINAL | TUNING)):
        with pytest.raises(RigError, match="has not given the permit"):
            change()
    assert rig.restore(ORIGINAL) == plc.settings == ORIGINAL
    assert [each.name for each in rig.inspect() if each.problem] == ["permit"]


def test_the_plc_trips_by_itself_and_goes_back(bench):
    plc, _, rig = bench(**LONG)
    begin(plc, rig)
    with pytest.raises(RigError, match="an experiment is running"):
        rig.write(TUNING)
    plc.overheat()
    progress, samples = finish(rig)
    assert (progress.phase, samples[-1].values["PV"]) == ("tripped", 95)
    assert progress.trip.startswith(("PV reached 95 °C", "PLC trip, code 42"))
    assert plc.settings == ORIGINAL


def test_a_restart_is_noticed_and_leaves_the_baseline(bench):
    plc, _, rig = bench(**LONG)
    begin(plc, rig)
    plc.restart()
    with pytest.raises(LinkError, match="restarted"):
        finish(rig)
    assert (plc.settings, len(plc.experiments)) == (ORIGINAL, 1)


def test_stop_ends_the_experiment_and_close_brings_back_the_baseline(bench):
    plc, _, rig = bench(**LONG)
    begin(plc, rig)
    rig.stop()
    assert rig.poll(0).phase == "idle"
    rig.close()
    wait_until(lambda: plc.settings == ORIGINAL)


def test_an_applied_tuning_stands_when_we_are_gone(bench):
    plc, _, rig = bench()
    rig.restore(ORIGINAL | TUNING)
    rig.close()
    plc.restart()
    assert plc.settings == ORIGINAL | TUNING


def test_the_plants_own_value_goes_back_though_it_lies_outside_the_limits(bench):
    plc, _, rig = bench(claim=False)
    plc.hold_own("Ti", 9999)
    rig.connect()
    rig.claim()
    original = rig.read()
    rig.write(TUNING)
    assert rig.restore(original) == plc.settings == ORIGINAL | {"Ti": 9999}


@pytest.mark.parametrize("value", [25, math.nan, math.inf])
def test_a_tuning_outside_the_study_is_never_sent(value):
    with (
        BlockBench() as plc,
        Proxy(plc.url) as proxy,
        closing(HandshakeRig(over_handshake(proxy.url))) as rig,
    ):
        rig.connect()
        with pytest.raises(RigError, match="Kp"):
            rig.write({"Kp": value, "Ti": 50})
        assert not proxy.writes
