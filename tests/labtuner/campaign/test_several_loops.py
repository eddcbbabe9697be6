"""The tunings of several loops are written, applied and restored as one, and each block is tested."""

from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import pytest
from labtuner.drivers.modbus.soft_plc import SoftPlc
from labtuner.drivers.zeromq.client import ZmqRig
from labtuner.drivers.zeromq.server import ZmqServer
from labtuner.sim.plc import simulated_tags
from loops import loop_study
from modbus_bench import serving
from studies import ScriptedOperator
from watched_loops import PRESENT, TIGHT, WatchedPlc, cascade

from labtuner.campaign import questions
from labtuner.campaign.campaign import Campaign
from labtuner.campaign.kind import tags_rig
from labtuner.errors import LinkError, RigError, StudyError
from labtuner.loops.records import Holds, Interaction, JointPerformance, LoopReport, Plan, Route
from labtuner.loops.result.outside import logged_warnings
from labtuner.records import Advice, Proposal
from labtuner.rig import RigInfo, Run, make_rig
from labtuner.study import parse_study

VOUCHED = {"loops__reactor__bumpless": True, "loops__jacket__bumpless": True}
THERE_AND_BACK = ["jacket", "reactor", "reactor", "jacket"]
PANEL = """
class Device:
    values = {values} | {{loop + role: 50 for loop in ("reactor_", "jacket_") for role in ("PV", "SP", "OP")}}

    def read(self):
        return self.values

    def write(self, values):
        self.values |= values
        with open("calls.txt", "a") as calls:
            print(*values, file=calls)
"""
PANEL_STUDY = """
format = 1
rig.driver = "panel.py"
loops.reactor = { step = 3, band = 12, period_s = 0.01, derivative = false }
loops.jacket = { master = "reactor", band = 30, period_s = 0.01, derivative = false }
"""


@pytest.fixture
def campaign_on(monkeypatch, tmp_path):
    """In the plant's own time, and with no search: the test gives the tunings."""
    opened = []
    monkeypatch.setattr(Campaign, "_assess", lambda _: None)
    monkeypatch.setattr(Campaign, "_assess_after_halt", lambda _: None)

    def make(**overrides):
        study, operator = cascade(**overrides), ScriptedOperator()
        plc = WatchedPlc(study)
        monkeypatch.setattr("labtuner.campaign.kind.device_of", lambda _: plc)
        opened.append(Campaign.create(study, tmp_path / "log.sqlite", operator))
        return opened[-1], operator, plc

    yield make
    for campaign in opened:
        campaign.close()


@pytest.fixture
def tested(campaign_on):
    """A log with a trial of TIGHT, whose model would write the master first, as the plain rule would not."""
    campaign, operator, plc = campaign_on(safety__retry_s=0)
    log, holds = campaign.log, Holds({"reactor_SP": [57.0, 63.0]}, {"reactor_SP": 0.1}, [], {}, "")
    log.set_original(PRESENT | {"reactor_SP": 60.0})
    log.begin_trial(1, Proposal(TIGHT), "search")
    log.finish_trial(1, "completed", None, "")
    joint = Interaction(trials=[JointPerformance(TIGHT, 1, True, write_order=["reactor", "jacket"])])
    log.add_advice(Advice("loop", loops={"reactor": LoopReport(holds=holds)}, interaction=joint), log.basis())
    return campaign, operator, plc


def test_a_tighter_slave_goes_before_its_master_and_comes_back_after_it(campaign_on):
    campaign, operator, plc = campaign_on(**VOUCHED)
    campaign.run_tuning(TIGHT)
    assert campaign.log.trial(1).status == "completed"
    assert plc.loops_written() == THERE_AND_BACK and plc.tuning == PRESENT
    assert "jacket_SP" not in {write.name for write in campaign.log.writes()}

    for words in (
        "reactor_SP: 57 to 63, in steps of up to 3",
        "jacket_SP: only read",
        "jacket_OP: not written; the block may move it from 0 to 100",
        "for a joint peak of 1.6 (now 0.4)",
        "reactor_PV 48 to 72; jacket_PV within 30 of where jacket_SP stands",
        "jacket_PV trips outside 20 to 80",
    ):
        assert words in operator.questions[0]


def test_the_question_covers_the_way_to_each_operating_point():
    study = loop_study(
        loop__step=5, loop__band=12, loop__operating_points=[25, 85], signals__SP__range=[0, 88]
    )
    words = questions.before_experiments(study, RigInfo("", False, False), {"SP": 50.0})
    assert "SP: 20 to 88, in steps" in words and "PV 38 to 62 here, 13 to 37 at 25, 73 to 97 at 85" in words


@pytest.mark.parametrize(("limited", "written"), [("jacket", ["jacket"] * 2), ("reactor", THERE_AND_BACK)])
def test_a_loop_that_the_plc_limits_sends_all_back_and_no_later_one_is_written(campaign_on, limited, written):
    campaign, _, plc = campaign_on(**VOUCHED)
    plc.taking = lambda values: {n: min(v, 0.8) if n == f"{limited}_Kp" else v for n, v in values.items()}
    campaign.run_tuning(TIGHT)
    assert campaign.halted and f"{limited}_Kp reads 0.8" in campaign.outcome
    assert plc.loops_written() == written and plc.tuning == PRESENT
    assert [each.taken.keys() for each in campaign.log.read_backs()] == [{f"{limited}_Kp", f"{limited}_Ti"}]


def test_a_fixed_neighbour_is_never_written(campaign_on):
    fixed = {"parameters__jacket_Kp__fixed": 0.4, "parameters__jacket_Ti__fixed": 2}
    campaign, _, plc = campaign_on(loops__reactor__bumpless=True, loops__jacket__bumpless=False, **fixed)
    campaign.run_tuning(PRESENT | {"reactor_Kp": 0.7})
    assert not campaign.halted and plc.loops_written() == ["reactor"] * 2


def test_each_block_is_tested_and_the_one_that_leaps_is_named(campaign_on):
    campaign, operator, plc = campaign_on()
    campaign.run_tuning(PRESENT)

    def with_a_multiplied_output(names):
        factor = plc.tuning["jacket_Kp"] / PRESENT["jacket_Kp"]
        return {name: v * factor if name == "jacket_OP" else v for name, v in plc.plc.read(names).items()}

    plc.read = with_a_multiplied_output
    campaign.run_tuning(TIGHT)
    assert operator.events("reactor_retune_test") == [
        "The block of reactor took small changes of tuning without a leap."
    ]
    assert campaign.outcome.startswith("In the loop jacket, jacket_OP leapt when jacket_Kp went from 0.4")
    assert "--set loops.jacket.bumpless=true" in campaign.outcome and plc.tuning == PRESENT


def test_apply_follows_the_models_order_and_undoing_it_the_reverse(tested):
    campaign, operator, plc = tested
    campaign.apply(1)
    assert plc.loops_written() == ["reactor", "jacket"] and plc.tuning == TIGHT
    assert (
        "jacket_Kp: 0.4 -> 1.5" in operator.questions[0] and "reactor, then jacket" in operator.questions[0]
    )
    assert not operator.events("outside")
    campaign.restore()
    assert plc.loops_written() == ["jacket", "reactor"] and plc.tuning == PRESENT


def test_apply_warns_of_a_plant_that_is_outside_the_tested_range(tested):
    campaign, operator, plc = tested
    plc.plc.write({"reactor_SP": 80})
    campaign.apply(1)
    (warning,) = [each.text for each in campaign.log.events() if each.kind == "outside"]
    assert "reactor_SP is 80, and was tested from 57 to 63" in warning
    assert f"WARNING: {warning}" in operator.questions[0] and operator.events("outside") == [warning]
    assert logged_warnings(campaign.log, campaign.log.advice()) == [f"When trial 1 was applied: {warning}"]


def test_an_apply_that_one_loop_ignores_is_taken_back_whole(tested):
    campaign, _, plc = tested
    plc.taking = lambda values: {name: v for name, v in values.items() if not name.startswith("jacket")}
    with pytest.raises(RigError, match="the loop jacket did not take its tuning"):
        campaign.apply(1)
    assert plc.tuning == PRESENT and campaign.log.applied is None and not campaign.log.unrestored


def test_after_a_link_that_was_lost_half_way_the_log_has_the_way_back(tested):
    campaign, _, plc = tested

    def failing(values):
        if "jacket_Kp" in values:
            plc.plc.write(values)
            raise LinkError("no reply")
        return values

    plc.taking = failing
    with pytest.raises(RigError, match=r"by hand: jacket_Ti = 2, jacket_Kp = 0.4, reactor_.*in this order"):
        campaign.apply(1)
    plc.taking, plc.requests = dict, []
    plc.plc.write(TIGHT)
    campaign.close()
    with Campaign.open(campaign.log.path, ScriptedOperator()) as reopened:
        reopened.restore()
    assert plc.loops_written() == ["jacket", "reactor"] and plc.tuning == PRESENT


def test_a_server_writes_in_the_clients_order_and_goes_back_by_itself_in_reverse():
    study = cascade()
    plc = WatchedPlc(study)
    with serving(ZmqServer(study, tags_rig(study, plc), "zmq://127.0.0.1:0")) as server:
        client = ZmqRig(cascade(server.url))
        client.connect()
        client.claim()
        client.set_route(Route(TIGHT, ["reactor", "jacket"]))
        assert client.write(TIGHT) == TIGHT
        plan = Plan([], [0.2] * 3, 0.05, offsets_by_loop={"reactor": [0.0, 0.0, -2.0]})
        with pytest.raises(RigError, match="no loop 'other'"):
            client.start(Run("refused", 0, replace(plan, write_order=["other"])))
        client.start(Run("run", 0, plan))
        while client.poll(1).phase != "completed":
            pass
        client.close()
    assert {"reactor_SP": 58} in plc.requests and plc.tuning == PRESENT
    assert plc.loops_written() == ["reactor", "jacket", "jacket", "reactor"]


def test_a_server_that_would_ignore_the_operating_points_is_refused():
    study = loop_study()
    with serving(ZmqServer(study, tags_rig(study, simulated_tags(study)), "zmq://127.0.0.1:0")) as server:
        client = ZmqRig(loop_study(rig__driver="zmq", rig__url=server.url, loop__operating_points=[40, 60]))
        with pytest.raises(RigError, match="serves a study without operating_points"):
            client.connect()
        client.close()


def test_a_server_goes_only_to_its_own_points_and_walks_home_when_it_is_asked():
    points = {"loops__reactor__operating_points": [90], "rig__speed": 50}
    study = cascade(**points)
    with serving(ZmqServer(study, tags_rig(study, WatchedPlc(study)), "zmq://127.0.0.1:0")) as server:
        client = ZmqRig(cascade(server.url, **points))
        client.connect()
        client.claim()
        with pytest.raises(RigError, match="no operating point as far away as 95"):
            client.start(Run("refused", 0, replace(study.first_plan(), operating_points={"reactor": 95.0})))
        client.start(Run("run", 0, replace(study.first_plan(), operating_points={"reactor": 90.0})))
        setpoints, walks_home = [60.0], False
        while not (progress := client.poll(1)).trip:
            setpoints += [write.value for write in progress.writes]
            walks_home = walks_home or (setpoints[-1] > 65 and client.turn_back())
        client.close()
    assert walks_home and max(abs(a - b) for a, b in pairwise([*setpoints, 60])) <= 3


def test_a_device_file_is_given_one_loop_at_a_time(tmp_path):
    (tmp_path / "panel.py").write_text(PANEL.format(values=PRESENT), encoding="utf-8")
    rig = make_rig(parse_study(PANEL_STUDY, tmp_path))
    with closing(rig):
        rig.connect()
        rig.claim()
        assert rig.write(TIGHT) == TIGHT
    calls = (tmp_path / "calls.txt").read_text(encoding="utf-8").splitlines()
    way_back = "reactor_Ti reactor_Kp jacket_Ti jacket_Kp"
    assert calls == ["jacket_Kp jacket_Ti", "reactor_Kp reactor_Ti", way_back]


def test_the_handshake_refuses_several_loops(tmp_path):
    with pytest.raises(StudyError, match=r"\[loops\] are written one at a time"):
        Campaign.create(cascade(rig__driver="handshake"), tmp_path / "log.sqlite", ScriptedOperator())
    with pytest.raises(StudyError, match="add --registers"):
        SoftPlc(cascade(), None, "modbus://127.0.0.1:0")


def test_the_watchdogs_test_moves_each_loop_by_little(campaign_on, monkeypatch):
    monkeypatch.setattr("labtuner.experiment.watchdog_proof._BEATS", 0)
    beat = {"rig__heartbeat": "beat", "rig__tags__beat": {"address": 120, "type": "int16"}}
    campaign, _, plc = campaign_on(**beat)
    plc.taking = lambda values: campaign.stop() or values if values.keys() & PRESENT else values
    campaign.test_watchdog()
    nudged = next(each for each in plc.requests if "jacket_Kp" in each)
    assert nudged == pytest.approx(PRESENT | {"reactor_SP": 60}, rel=0.011) and nudged["jacket_Kp"] != 0.4
    assert plc.tuning == PRESENT
