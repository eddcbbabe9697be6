"""Real campaigns over Modbus, S7 and Logix, with the link spoilt or a process killed in each phase."""

import re
from contextlib import ExitStack, closing
from itertools import cycle, product

import pytest
from command import labtuner, started, wait_until
from handshake_plcs import BlockBench, SoftBench
from labtuner.drivers.modbus.endpoint import parse_endpoint
from labtuner.drivers.modbus.listener import Area, Listener
from modbus_bench import (
    HASTY,
    JACKET,
    ORIGINAL,
    ForeignPlc,
    campaign_of,
    foreign_client,
    jacket,
    low_word_first,
    over_handshake,
)
from modbus_faults import DeviceServer, Proxy, busy_after_each_write
from vendor_plcs import over

from labtuner.errors import RigError
from labtuner.log import Log
from labtuner.records import State
from labtuner.study import parse_study

TUNINGS = [{"Kp": 1.0 + number, "Ti": 10.0 * (number + 1)} for number in range(4)]
PHASES = ["tuning", "starting", "running", "restoring"]
FAULTS = ["lose request", "drop", "late", "reset"]
WAYS = ["registers", "handshake"]
VENDORS = ["s7", "logix"]
BUSY = [*((way, code) for way in WAYS for code in (5, 6, 11)), ("s7", 0x8302), ("logix", 0x02)]
# A busy computer can make any experiment void, by holding up the write of its set-point.
PATIENT = {"safety__retry_s": 60, "safety__voids_to_pause": 20}


class FaultPlan:
    """Calls `inject` on one request in each (trial, phase) of `plan`, as told from the traffic alone."""

    def __init__(self, way, plan, inject):
        self.plan, self._inject = list(plan), inject
        self._phase_of = self._of_handshake if way == "handshake" else self._of_registers
        self._tunings, self._last = [], None

    def __call__(self, request):
        phase = self._phase_of(request)
        if self.plan and self.plan[0] == (len(set(self._tunings)), phase):
            self.plan.pop(0)
            return self._inject()
        return None

    def _of_registers(self, request):
        if not request.writes:
            return "running" if self._last == low_word_first(60) else None
        self._last = list(request.words)
        if request.count == 4:
            self._tunings.append(request.words)
        return {4: "tuning", 6: "restoring"}.get(request.count, "starting")

    def _of_handshake(self, request):
        if request.writes and request.address == 36:
            self._last = request.words[1]
            if self._last == 2:
                self._tunings.append(request.words[12:])
            # The vector is in the PLC's registers, but has no number yet.
            return {2: "tuning", 5: "restoring"}.get(self._last)
        return {(35, 3): "starting", (986, 3): "running"}.get((request.address, self._last))


@pytest.fixture
def stack(request):
    with ExitStack() as opened:
        opened.link = request.config.getoption("link")
        yield opened


def set_up(stack, way, **overrides):
    way = stack.link if way == "registers" and stack.link in VENDORS else way
    plc = served = stack.enter_context(SoftBench(**overrides) if way == "handshake" else ForeignPlc())
    if way in VENDORS:
        served = stack.enter_context(over(way, plc, jacket(**overrides).rig))
        # These drivers take longer over each request.
        overrides |= {key: node for key, node in served.keys.items() if key != "rig.url"} | {"rig.speed": 25}
    proxy = stack.enter_context(Proxy(served.url))
    return plc, proxy, (over_handshake if way == "handshake" else jacket)(proxy.url, **PATIENT, **overrides)


def assert_no_trial_lost(log, plc, count, interruptions):
    """Nothing is lost or counted twice, only logged tunings ran, and again only after an interruption."""
    trials = log.trials(traces=True)
    assert [(trial.number, trial.status) for trial in trials] == [(k + 1, "completed") for k in range(count)]
    assert all([len(trace) for trace in trial.traces] == [9] for trial in trials)
    runs = [plc.experiments.count(trial.tuning) for trial in trials]
    assert min(runs) >= 1
    assert sum(runs) == len(plc.experiments) <= count + interruptions
    assert (plc.settings, log.plant) == (ORIGINAL, "restored")
    return runs


def test_the_jacket_study_runs_as_written_on_another_modbus_stack(tmp_path):
    changes = {"rig.speed": 250, "search.strategy": "best_measured"}
    with ForeignPlc(speed=250) as plc:
        study = parse_study(JACKET, tmp_path, "jacket.toml", changes, plc.url)
        with campaign_of(study, tmp_path / "log.sqlite", [{"Kp": 0.2, "Ti": 5.1}]) as (campaign, operator):
            trial, original, voids = campaign.log.trial(1), campaign.log.original, campaign.log.void_count()
        assert original == plc.settings == ORIGINAL
        # A busy computer misses samples at this speed, and the experiment is then run again.
        assert plc.experiments.count(trial.tuning) == len(plc.experiments) <= 1 + voids
        assert plc.experiments[-1] != {"Kp": 0.2, "Ti": 5.1}
    assert "no watchdog" in operator.questions[0].lower()
    assert len(trial.traces[0]) == 301
    # A step of 20 K through a lag of 10 / Kp = 50 s.
    assert trial.score.objective == pytest.approx(20 * 50, rel=0.3)


@pytest.mark.parametrize(
    ("way", "faults"),
    [*product(WAYS, ([each] for each in FAULTS)), *product(VENDORS, [FAULTS])],
    ids=str,
)
def test_a_fault_in_each_phase_costs_no_trial(stack, tmp_path, way, faults):
    # cpppo, which makes each connection, is slow to answer on a busy computer.
    timeout_s = 1.0 if way == "logix" else HASTY["rig__timeout_s"]
    plc, proxy, study = set_up(stack, way, experiment__reset__hold_s=0, rig__timeout_s=timeout_s)
    proxy.late_s = timeout_s + 0.2
    proxy.fault = FaultPlan(way, enumerate(PHASES, 1), cycle(faults).__next__)
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS) as (campaign, operator):
        losses = sum("was lost" in text for text in operator.events("link")) + campaign.log.void_count()
        assert not proxy.fault.plan
        runs = assert_no_trial_lost(campaign.log, plc, 4, losses)
        # The last trial's fault came after its experiment, which is repeated only if it was void.
        assert runs[3] <= 1 + sum((event.kind, event.trial) == ("void", 4) for event in campaign.log.events())


@pytest.mark.parametrize(("way", "code"), BUSY)
def test_a_plc_that_is_busy_after_each_write_is_tuned_and_restored(stack, tmp_path, way, code):
    plc, proxy, study = set_up(stack, way)
    proxy.fault = busy_after_each_write(code)
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS[:1]) as (campaign, operator):
        assert_no_trial_lost(campaign.log, plc, 1, campaign.log.void_count())
    assert not operator.events("link")


@pytest.mark.parametrize("way", WAYS)
def test_a_plc_that_closes_idle_connections_costs_no_experiment(stack, tmp_path, way):
    plc, proxy, study = set_up(stack, way)
    proxy.idle_s = 0.01  # Half the time between two samples.
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS[:2]) as (campaign, operator):
        assert_no_trial_lost(campaign.log, plc, 2, campaign.log.void_count())
    assert len(proxy.connections) > 4 and not operator.events("link")


class OnSerialLine:
    """A ForeignPlc's registers, as the device of a Listener."""

    def __init__(self, plc):
        self._read = {"holding": plc.get_holding_registers, "input": plc.get_input_registers}
        self._write = plc.set_holding_registers

    def read(self, table, address, count):
        return self._read[table](address, count)

    def write(self, table, address, words):
        self._write(address, words)


@pytest.mark.parametrize("over_tcp", [False, True])
def test_a_campaign_runs_through_an_adapter_that_echoes(stack, tmp_path, plc, line, over_tcp):
    areas = [Area("holding", 100, 6, True), Area("input", 10, 1, False)]
    stack.callback(Listener(parse_endpoint(line.server_url, 1), 1, areas, OnSerialLine(plc)).close)
    line.echo = "whole"
    url = stack.enter_context(closing(DeviceServer(line))).url if over_tcp else line.url
    study = jacket(url, rig__speed=20)
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS[:1]) as (campaign, _):
        assert_no_trial_lost(campaign.log, plc, 1, campaign.log.void_count())
        assert campaign.log.original == ORIGINAL
        assert list(campaign.log.trial(1).traces[0].columns["PV"]) == [60] * 9


def test_an_adapter_that_echoes_with_no_plc_behind_it_gets_no_write(tmp_path, line):
    line.echo = "whole"
    study = jacket(line.url, rig__timeout_s=0.1, safety__retry_s=0)
    with pytest.raises(RigError, match="only an echo"), campaign_of(study, tmp_path / "log.sqlite", TUNINGS):
        pass
    assert line.requests and not line.writes


@pytest.mark.parametrize("way", ["registers", *VENDORS])
def test_samples_and_heartbeat_share_one_connection_as_small_plcs_need(stack, tmp_path, way):
    beating = {"rig__heartbeat": "beat", "rig__tags__beat": {"address": 1, "type": "int16"}}
    _, proxy, study = set_up(stack, way, experiment__steps=20 if way in VENDORS else 40, **beating)
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS[:1]):
        beats = [request.words[0] for request in proxy.writes if request.count == 1]
    assert (proxy.writes[0].count, len(proxy.connections)) == (1, 1)
    assert beats == [*range(1, len(beats)), 0] and len(beats) > 2


@pytest.mark.parametrize("kind", [SoftBench, BlockBench])
def test_a_trial_cut_by_a_restart_of_the_plc_is_run_again(stack, tmp_path, kind):
    plc = stack.enter_context(kind())
    proxy = stack.enter_context(Proxy(plc.url))
    proxy.fault = FaultPlan("handshake", [(2, "starting")], plc.restart)
    study = over_handshake(proxy.url, **PATIENT)
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS[:2]) as (campaign, operator):
        assert assert_no_trial_lost(campaign.log, plc, 2, 0) == [1, 1]
        assert operator.events("link")


def test_a_plc_that_forgets_the_tuning_in_silence_does_not_teach_the_search(stack, tmp_path):
    plc, proxy, study = set_up(stack, "registers")

    def forget():
        plc.set_holding_registers(100, [*low_word_first(2.5), *low_word_first(80)])

    proxy.fault = FaultPlan("registers", [(2, "running")], forget)
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS[:2]) as (campaign, _):
        assert assert_no_trial_lost(campaign.log, plc, 2, 1) == [1, 2]


def test_a_restart_between_two_samples_is_not_taken_for_an_operator(stack, tmp_path):
    plc, proxy, study = set_up(stack, "registers")

    def restart():
        plc.set_holding_registers(100, [word for value in (9, 99, 25) for word in low_word_first(value)])
        return "reset"

    proxy.fault = FaultPlan("registers", [(2, "running")], restart)
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS[:2]) as (campaign, _):
        assert assert_no_trial_lost(campaign.log, plc, 2, 1) == [1, 2]


@pytest.mark.parametrize("way", WAYS)
def test_when_the_link_stays_down_the_operator_gets_the_values_and_can_go_on_later(stack, tmp_path, way):
    plc, proxy, study = set_up(stack, way, safety__watchdog_s=2, **HASTY)
    study = parse_study(study.text, tmp_path, overrides={"safety.retry_s": 0})

    def cut():
        proxy.fault = lambda request: "lose request"
        return "reset"

    proxy.fault = FaultPlan(way, [(2, "running")], cut)
    log = tmp_path / "log.sqlite"
    with (
        pytest.raises(RigError, match=r"(?s)NOT RESTORED.*Kp = 2.5.*Ti = 80.*SP = 35"),
        campaign_of(study, log, TUNINGS[:2]),
    ):
        pass
    proxy.fault = lambda request: None
    with campaign_of(None, log, []) as (campaign, _):
        assert assert_no_trial_lost(campaign.log, plc, 2, 1) == [1, 2]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("phase", PHASES)
def test_a_killed_campaign_is_restored_and_resumed(stack, tmp_path, way, phase):
    plc, proxy, study = set_up(stack, way, experiment__reset__hold_s=0, safety__watchdog_s=2)
    (tmp_path / "study.toml").write_text(study.text, "utf-8")
    log = tmp_path / "log.sqlite"
    proxy.fault = FaultPlan(way, [(2, phase)], lambda: process.kill())
    process = stack.enter_context(started("run", tmp_path / "study.toml", "--log", log, "--yes"))
    stack.callback(process.kill)
    assert process.wait(200) != 0
    assert not proxy.fault.plan, process.stderr.read()
    with Log.open(log) as crashed:
        assert (crashed.state, crashed.unrestored, crashed.trial(1).finished) == (State.CRASHED, True, True)
        done = crashed.trial(2).finished
    if way == "handshake" and phase != "running":
        wait_until(lambda: plc.settings == ORIGINAL)
    if done:
        assert labtuner("restore", log, "--yes").returncode == 0
    else:
        with campaign_of(None, log, []):
            pass
    with Log.open(log) as resumed:
        # Restoring does not wait for the disk, so a kill just then may come before the trace is stored.
        assert assert_no_trial_lost(resumed, plc, 2, phase != "tuning" and not done)[0] == 1


class Served:
    """`labtuner serve` in a process that can be killed, and spares that take over as if it had restarted."""

    def __init__(self, stack, count, *arguments):
        self._processes = [stack.enter_context(started("serve", *arguments)) for _ in range(count)]
        for process in self._processes:
            stack.callback(process.kill)
        self.urls = [re.search(r"modbus://\S+", each.stdout.readline())[0] for each in self._processes]

    def kill(self):
        process = self._processes.pop(0)
        process.kill()
        process.wait()
        self.urls.pop(0)


def test_a_soft_plc_killed_in_each_phase_costs_no_trial(stack, tmp_path):
    plant = stack.enter_context(ForeignPlc())
    (tmp_path / "study.toml").write_text(jacket(plant.url).text, "utf-8")
    served = Served(stack, 5, tmp_path / "study.toml", "--on", "modbus://127.0.0.1:0")
    proxy = stack.enter_context(Proxy(served.urls[0]))

    def kill():
        served.kill()
        proxy.target = served.urls[0]

    proxy.fault = FaultPlan("handshake", enumerate(PHASES, 1), kill)
    study = over_handshake(proxy.url, rig__byte_order="CDAB", **PATIENT)
    with campaign_of(study, tmp_path / "log.sqlite", TUNINGS) as (campaign, _):
        assert not proxy.fault.plan
        assert assert_no_trial_lost(campaign.log, plant, 4, 1) == [1, 1, 2, 1]


@pytest.mark.long
def test_a_register_plc_killed_in_each_phase_costs_no_trial(stack, tmp_path):
    loop = {
        "controller": {"kind": "pid", "runs_in": "plc"},
        "parameters__Kp__present": 2.5,
        "parameters__Ti__present": 80,
    }
    loop |= {"rig__plant": "heater", "experiment__reset__until": None}
    # Long enough for the heater to answer the set-point, or the loop would seem to be in manual.
    loop |= {"experiment__sample_time_s": 5}
    (tmp_path / "study.toml").write_text(jacket(**loop).text, "utf-8")
    served = Served(stack, 5, tmp_path / "study.toml", "--on", "modbus://127.0.0.1:0", "--registers")
    proxy = stack.enter_context(Proxy(served.urls[0]))

    def kill():
        served.kill()
        proxy.target = served.urls[0]

    proxy.fault = FaultPlan("registers", enumerate(PHASES, 1), kill)
    with campaign_of(jacket(proxy.url, **loop, **PATIENT), tmp_path / "log.sqlite", TUNINGS) as (
        campaign,
        operator,
    ):
        assert not operator.events("voids"), operator.events("void")
        trials = campaign.log.trials(traces=True)
        assert [(trial.tuning, [len(trace) for trace in trial.traces]) for trial in trials] == [
            (each, [9]) for each in TUNINGS
        ]
    assert not proxy.fault.plan
    with foreign_client(served.urls[0]) as client:
        assert client.read_holding_registers(100, 6) == [
            *low_word_first(2.5),
            *low_word_first(80),
            *low_word_first(40),
        ]
