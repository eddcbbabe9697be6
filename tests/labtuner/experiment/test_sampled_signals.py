"""A signal that has a value only now and then, in the simulator and over real sockets."""

import math
from contextlib import ExitStack, closing

import numpy as np
import pytest
from labtuner.drivers.modbus.register_server import RegisterServer
from labtuner.drivers.modbus.soft_plc import SoftPlc
from labtuner.drivers.zeromq.server import ZmqServer
from modbus_bench import ForeignPlc, campaign_of, finish, jacket, low_word_first, over_handshake, serving
from own_controllers import own_study
from studies import quick_study

from labtuner.campaign.commissioning import check_rig
from labtuner.campaign.repeat.simulation import Simulator
from labtuner.controller import make_controller
from labtuner.errors import StudyError, VoidError
from labtuner.lab import entries
from labtuner.records import Trace
from labtuner.rig import Run, make_rig
from labtuner.scoring.experiment_monitor import ExperimentMonitor
from labtuner.scoring.fresh_samples import FreshSamples
from labtuner.scoring.late_samples import why_too_late
from labtuner.search.scope import why_not_guided

NAN = math.nan
TUNING = {"Kp": 2.0, "Ti": 50.0}
SAMPLED = {"signals__C": {"range": [0, 1], "trip": [0, 0.9], "sampled": True}, "rig__speed": 25}
TAGGED = {**SAMPLED, "rig__tags__C": {"address": 20, "table": "input", "type": "float32"}}
SCORED = {"objective__minimize": "final(C)"}


class AnalyserPlc(ForeignPlc):
    """It shows `held`. In each experiment, it has new results at its third and sixth reading."""

    def __init__(self, held, results=()):
        super().__init__()
        self.held, self._results, self._readings = held, dict(zip((3, 6), results, strict=False)), 0

    def get_input_registers(self, address, number=1, srv_info=None):
        if address != 20:
            return super().get_input_registers(address, number, srv_info)
        self._readings = self._readings + 1 if self.settings["SP"] == 60 else 0
        self.held = self._results.get(self._readings, self.held)
        return low_word_first(self.held)


def over(link, stack, plc, **keys):
    """The study of a campaign that reaches the PLC by this link."""
    direct = jacket(plc.url, **keys)
    if link == "zmq":
        server = stack.enter_context(serving(ZmqServer(direct, make_rig(direct), "zmq://127.0.0.1:0")))
        return jacket(server.url, rig__driver="zmq", **keys)
    if link == "handshake":
        served = jacket(plc.url, rig__byte_order="ABCD", **keys)
        server = stack.enter_context(serving(SoftPlc(served, make_rig(direct), "modbus://127.0.0.1:0")))
        return over_handshake(server.url, **{k: v for k, v in keys.items() if "tags" not in k})
    return direct


def one_run(study, tuning=TUNING):
    with closing(make_rig(study)) as rig:
        rig.connect()
        rig.claim()
        rig.write(tuning)
        rig.start(Run("only", 0))
        progress, samples = finish(rig)
    return progress, Trace.of(samples)


def samples_in(trace, name="C"):
    return trace.columns[name][np.isfinite(trace.columns[name])].tolist()


@pytest.mark.parametrize("link", ["tags", "zmq", "handshake"])
def test_only_new_values_are_logged_and_one_left_from_before_does_not_trip(tmp_path, link):
    with ExitStack() as stack:
        study = over(link, stack, stack.enter_context(AnalyserPlc(0.95, [0.25, 0.75])), **TAGGED)
        campaign, operator = stack.enter_context(campaign_of(study, tmp_path / "log.sqlite", [TUNING]))
        (trial,) = campaign.log.trials()
        assert (trial.status, operator.events("void")) == ("completed", [])
        assert samples_in(campaign.log.traces(1)[0]) == [0.25, 0.75]


@pytest.mark.parametrize("link", ["tags", "zmq", "handshake"])
def test_a_signal_with_no_tag_waits_to_be_told(tmp_path, link):
    with ExitStack() as stack:
        study = over(link, stack, stack.enter_context(ForeignPlc()), **SAMPLED, **SCORED)
        checked = check_rig(study)
        assert checked.reached and not checked.faulty
        log = stack.enter_context(campaign_of(study, tmp_path / "log.sqlite", [TUNING]))[0].log
        assert (log.trial(1).status, entries.awaited(log, 1)) == ("waiting", ["C"])
        assert entries.tell(log, 1, {"C@2": 0.1}).status == "waiting"
        trial = entries.tell(log, 1, {"C@8": 0.42})
        assert (trial.status, trial.score.objective, trial.score.feasible) == ("completed", 0.42, True)


@pytest.mark.parametrize("listed", [True, False])
def test_a_handshake_plc_may_hold_its_samples_or_not_know_the_signal(listed):
    plain = {**TAGGED, "signals__C": {"range": [0, 1]}} if listed else {}
    with AnalyserPlc(0.5, [0.25, 0.75]) as plc:
        rig, served = make_rig(jacket(plc.url, **plain)), jacket(plc.url, rig__byte_order="ABCD", **plain)
        with serving(SoftPlc(served, rig, "modbus://127.0.0.1:0")) as server:
            progress, trace = one_run(over_handshake(server.url, **SAMPLED))
    assert (progress.phase, samples_in(trace)) == ("completed", [0.25, 0.75] * listed)


def test_a_simulated_analyser_is_served_in_a_whole_number():
    keys = {
        "signals__T_block": {"range": [20, 100], "trip": [10, 100], "sampled": True},
        "rig__tags__T_block": {"address": 30013, "type": "int16", "scale": 0.01},
        "rig__analyser_s": {"T_block": 10},
        "rig__speed": 50,
        "experiment__steps": 20,
        "experiment__reset": None,
    }
    with serving(RegisterServer(quick_study("heater_plc", **keys), "modbus://127.0.0.1:0")) as server:
        progress, trace = one_run(quick_study("heater_plc", rig__url=server.url, **keys))
    assert progress.phase == "completed"
    assert 2 <= len(samples_in(trace, "T_block")) <= 5


def test_a_served_simulation_reports_its_results(tmp_path):
    (tmp_path / "plant.py").write_text(
        "states = {'PV': 20.0}\ninputs = ['OP']\n"
        "def derivatives(x, u, p): return {'PV': 0.5}\ndef results(x, p): return {'mass': x.PV}\n"
    )
    keys = {"results__mass": {"range": [0, 100]}, "experiment__steps": 5, "experiment__reset": None}
    served = quick_study("heater", rig__plant=str(tmp_path / "plant.py"), **keys)
    with serving(ZmqServer(served, make_rig(served), "zmq://127.0.0.1:0")) as server:
        study = quick_study("heater", rig__driver="zmq", rig__url=server.url, **keys)
        progress, _ = one_run(study, study.space.present)
    assert progress.results == {"mass": pytest.approx(25)}


def test_late_samples_are_judged_without_what_is_told_later():
    study = jacket(**SAMPLED | {"rig__speed": 1}, results__mass={"range": [0, 1]}, objective__minimize="mass")
    columns = {"PV": np.full(4, 60.0), "SP": np.full(4, 60.0), "C": np.full(4, NAN)}
    assert not why_too_late(study, Trace(np.array([0.0, 1, 5, 6]), columns))


def test_a_new_value_beyond_the_limit_trips_and_a_gap_is_no_fault_to_check():
    with AnalyserPlc(NAN, [0.95]) as plc:
        study = jacket(plc.url, **TAGGED)
        assert not check_rig(study).faulty
        progress, trace = one_run(study)
        assert plc.settings["SP"] == 35
    assert "C reached 0.95" in progress.trip
    assert trace.columns["C"][-1] == pytest.approx(0.95)


def test_stale_s_is_the_longest_time_without_a_new_sample():
    monitor = ExperimentMonitor(jacket(**TAGGED, signals__C__stale_s=3), simulated=False)
    for time_s, value in enumerate([NAN, NAN, 0.5, NAN, NAN, 0.5, NAN, NAN]):
        assert not monitor.check(time_s, {"PV": 40, "SP": 60, "C": value})
    with pytest.raises(VoidError, match="C is stale: it has had no new sample for 3 s"):
        monitor.check(8, {"PV": 40, "SP": 60, "C": NAN})
    with pytest.raises(StudyError, match=r"signals\.C\.stale_s: no sample can come"):
        make_rig(jacket(**SAMPLED, signals__C__stale_s=3))


def test_a_gap_or_a_fault_code_parts_two_equal_samples():
    fresh = FreshSamples(jacket(**TAGGED))
    taken = [fresh.take({"C": each})["C"] for each in (0.1, 0.1, 0.2, 0.2, NAN, 0.2, 32767, 0.2)]
    np.testing.assert_array_equal(taken, [NAN, NAN, 0.2, NAN, NAN, 0.2, NAN, 0.2])


def heater(**keys):
    sampled = {"range": [20, 100], "sampled": True}
    return quick_study("heater", signals__T_block=sampled, experiment__steps=30, **keys)


def simulated(study):
    with Simulator(study).opened() as simulator:
        return simulator.run(1, study.space.present)


def test_a_simulated_analyser_has_a_period_and_other_signals_need_be_no_state():
    study = heater(rig__analyser_s={"T_block": 20}, signals__C={"range": [0, 1], "sampled": True})
    trial, plain = simulated(study), simulated(quick_study("heater", experiment__steps=30))
    trace = trial.traces[0]
    assert trial.score.objective == pytest.approx(plain.score.objective, rel=0.02)
    assert trace.time_s[np.isfinite(trace.columns["T_block"])].tolist() == [20, 40, 60]
    assert not samples_in(trace)
    with pytest.raises(StudyError, match=r"rig\.analyser_s\.PV: is not a signal with sampled = true"):
        make_rig(heater(rig__analyser_s={"PV": 20}))


def test_a_reset_goes_by_the_latest_sample_and_is_void_without_one():
    reset = {"set": {"OP": 50}, "until": "not T_block < 25", "hold_s": 30, "timeout_s": 200}
    trial = simulated(heater(experiment__reset=reset, rig__analyser_s={"T_block": 20}))
    assert trial.status == "completed"
    assert trial.traces[0].columns["PV"][0] > 30
    with pytest.raises(VoidError, match="needs a new sample of T_block"):
        simulated(heater(experiment__reset=reset))


def test_a_pid_holds_the_last_sample():
    study = heater(controller__measurement="T_block")
    outputs = []
    for controller, readings in (
        (make_controller(study), [NAN, 30, NAN, NAN, 32, NAN]),
        (make_controller(quick_study("heater")), [30, 30, 30, 32, 32]),
    ):
        controller.begin(study.space.present)
        outputs.append([controller.step({"SP": 40, "PV": each, "T_block": each})["OP"] for each in readings])
    assert outputs[0] == [0, *outputs[1]]
    assert "sampled signal" in why_not_guided(study)
    assert not why_not_guided(heater())


def test_a_narx_mpc_ignores_a_sampled_signal_unless_it_is_to_control_on_it():
    assert make_controller(quick_study(signals__C=SAMPLED["signals__C"])).outputs.names == ["c_B", "T_R"]
    with pytest.raises(StudyError, match="c_B is sampled only now and then"):
        make_controller(quick_study(signals__c_B__sampled=True))


def test_a_users_controller_gets_nan_between_samples(tmp_path):
    code = (
        "class Controller:\n"
        "    def begin(self, tuning): pass\n"
        "    def step(self, measured): return {'OP': 9 if measured['T_block'] > 0 else 5}\n"
    )
    study = own_study(
        tmp_path,
        code,
        signals__T_block={"range": [20, 100], "sampled": True},
        rig__analyser_s={"T_block": 6},
        experiment__sample_time_s=2,
        experiment__steps=5,
    )
    assert simulated(study).traces[0].columns["OP"].tolist() == [5, 5, 5, 9, 5, 5]
