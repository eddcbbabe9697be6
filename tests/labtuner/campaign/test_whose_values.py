"""No campaign takes another's values, or values that nobody was shown, for the plant's own."""

import re
import signal
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path

import pytest
from bench_heater import BenchHeater
from bench_plc import ORIGINAL, BenchPlc
from command import labtuner, started, wait_until
from labtuner.drivers.modbus.soft_plc import SoftPlc
from labtuner.drivers.served_rig import ServedRig
from labtuner.drivers.zeromq.server import ZmqServer
from modbus_bench import serving
from studies import ScriptedOperator, finishes
from zeromq_faults import ServerProcess

import labtuner as api
from labtuner.campaign.campaign import Campaign
from labtuner.campaign.operator import Samples
from labtuner.errors import RigError
from labtuner.experiment.leftovers import OthersLeftovers, OwnLeftovers, announcing_server
from labtuner.log import LogWriter
from labtuner.loops.records import Plan
from labtuner.rig import Write, make_rig
from labtuner.study import load_study

TRIAL = {"Kp": 4.0, "Ti": 50.0}
LEFT = TRIAL | {"SP": 60.0}
HASTY = {"safety__retry_s": 0, "rig__read_back_s": 0.1}
SERVERS = {"zmq": (ZmqServer, "zmq"), "handshake": (SoftPlc, "modbus")}


def enter(plc, values):
    for name, value in values.items():
        plc[name] = value


def try_once(study, path, operator=None):
    """Runs TRIAL in a new log, and returns what that took for the plant's own."""
    operator = operator or ScriptedOperator()
    earlier = operator.react or (lambda update: None)
    # The second stop spares the test a recommendation.
    operator.react = lambda update: (
        earlier(update),
        finishes(update, 1) and (campaign.stop(), campaign.stop()),
    )
    with Campaign.create(study, path, operator) as campaign:
        campaign.run_tuning(TRIAL)
        assert campaign.log.trial(1).finished
        return campaign.log.original


@contextmanager
def served(plc, driver, announced=True):
    """Yields the study of a campaign on a server in front of the PLC."""
    (kind, scheme), study = SERVERS[driver], plc.study()
    with ExitStack() as stack:
        server = stack.enter_context(serving(kind(study, make_rig(study), f"{scheme}://127.0.0.1:0")))
        if announced:
            stack.enter_context(announcing_server(study, server.url))
        yield plc.study(rig__driver=driver, rig__url=server.url, rig__tags=None)


@pytest.fixture
def plc():
    with BenchPlc() as plc:
        yield plc


@pytest.fixture
def old_log(plc, tmp_path):
    """A log whose restore failed, so that the PLC holds LEFT."""

    def refuse_from_now_on(update):
        if isinstance(update, Samples):
            plc.takes = lambda name, value: value not in ORIGINAL.values()

    with pytest.raises(RigError, match="NOT RESTORED"):
        try_once(plc.study(**HASTY), tmp_path / "old.sqlite", ScriptedOperator(react=refuse_from_now_on))
    plc.takes, plc.writes = lambda name, value: True, []
    assert plc.settings == LEFT
    return tmp_path / "old.sqlite"


@pytest.fixture
def tried_log(plc, tmp_path):
    try_once(plc.study(), tmp_path / "tried.sqlite")
    plc.writes = []
    return tmp_path / "tried.sqlite"


def refusal(study, path):
    with pytest.raises(RigError, match="still holds") as refused:
        try_once(study, path)
    return str(refused.value)


def test_after_kill_9_a_new_log_is_refused_until_the_old_one_is_restored(plc, tmp_path):
    (tmp_path / "loop.toml").write_text(plc.text, "utf-8")
    old = tmp_path / "old.sqlite"
    process = started("run", tmp_path / "loop.toml", "--log", old, "--yes", "--set=rig.speed=1")
    wait_until(lambda: plc["SP"] != ORIGINAL["SP"] or process.poll() is not None)
    process.kill()
    process.communicate()
    plc.writes = []
    assert f"labtuner restore {old}" in refusal(plc.study(), tmp_path / "new.sqlite")
    assert plc.writes == [] and not (tmp_path / "new.sqlite").exists()
    api.restore(old, yes=True, quiet=True)
    assert try_once(plc.study(), tmp_path / "new.sqlite") == ORIGINAL


def test_any_part_of_the_leftovers_counts_and_the_operators_own_values_do_not(plc, old_log, tmp_path):
    for name, value in LEFT.items():
        enter(plc, ORIGINAL | {name: value})
        assert f"holds {name} = {value:g} from" in refusal(plc.study(), tmp_path / "new.sqlite")
    enter(plc, theirs := {"Kp": 4.125, "Ti": 600.0, "SP": 47.0})
    assert try_once(plc.study(), tmp_path / "new.sqlite") == theirs
    # From now on the old campaign is no explanation.
    plc["SP"] = 60
    assert try_once(plc.study(), tmp_path / "third.sqlite")["SP"] == 60


def test_another_study_is_refused_if_it_shares_a_written_tag(plc, old_log, tmp_path):
    def at(address, **keys):
        return {"address": address, "type": "float32", **keys}

    elsewhere = {"rig__tags__Kp": at(300), "rig__tags__Ti": at(302)}
    enter(plc, {"SP": ORIGINAL["SP"]})
    for changes in (
        {"rig__url": plc.url.replace("127.0.0.1", "localhost")},
        {"rig__tags__Kp": at(100, scale=2), "rig__tags__Ti": at(102, scale=60)},
        elsewhere,  # It shares only SP, and cannot see what is left.
    ):
        assert "holds Kp = 4, Ti = 50 from" in refusal(plc.study(**changes), tmp_path / "new.sqlite")
    other_loop = plc.study(**elsewhere, rig__tags__SP=at(304))
    with Campaign.create(
        other_loop, tmp_path / "new.sqlite", operator := ScriptedOperator(False)
    ) as campaign:
        campaign.run_tuning(TRIAL)
    assert operator.questions and plc.writes == []


def test_a_log_that_was_moved_still_restores_and_one_that_is_lost_leaves_a_way_out(plc, old_log, tmp_path):
    moved = old_log.rename(tmp_path / "moved.sqlite")
    words = refusal(plc.study(), old_log)
    assert "moved or deleted" in words and "by hand: Kp = 1.5, Ti = 600, SP = 35" in words
    note = Path(re.search(r"delete (\S+json)", words)[1])
    assert note.exists()
    api.restore(moved, yes=True, quiet=True)
    assert plc.settings == ORIGINAL and not note.exists()


def test_a_refused_campaign_leaves_the_heartbeat_to_the_watchdog(plc, old_log, tmp_path):
    beats, take = [], plc.set_holding_registers
    plc.set_holding_registers = lambda at, *rest: beats.append(at) or take(at, *rest)
    beating = plc.study(rig__heartbeat="beat", rig__tags__beat={"address": 200, "type": "int16"})
    refusal(beating, tmp_path / "new.sqlite")
    assert beats == []


@pytest.mark.parametrize("driver", SERVERS)
@pytest.mark.parametrize("same_computer", [True, False])
def test_leftovers_are_refused_through_a_server(plc, old_log, tmp_path, driver, same_computer):
    with served(plc, driver, announced=same_computer) as study:
        assert "old.sqlite" in refusal(study, tmp_path / "new.sqlite")
    assert plc.settings == LEFT


def test_a_server_that_could_not_restore_notes_that_for_a_campaign_of_another_computer(
    plc, tried_log, tmp_path
):
    server = ServedRig(study := plc.study(**HASTY), make_rig(study))
    server.claim("far away")
    server.write(TRIAL)
    plc.takes = lambda name, value: False
    server.end_control("watchdog", "its campaign is gone")
    with pytest.raises(RigError, match="NOT RESTORED"):
        server.finish()
    assert "Kp = 4, Ti = 50 from a campaign through labtuner serve" in refusal(study, tmp_path / "new.sqlite")
    plc.takes = lambda name, value: True
    api.restore(tried_log, yes=True, quiet=True)
    plc["SP"] = 60
    assert try_once(study, tmp_path / "new.sqlite")["SP"] == 60


@pytest.mark.long
def test_a_campaign_and_its_server_killed_together_leave_a_note_on_the_plcs_tags(plc, tmp_path):
    (study := tmp_path / "loop.toml").write_text(plc.text, "utf-8")
    with ServerProcess(study, "--set=rig.speed=1") as server:
        process = started("run", study, "--rig", server.url, "--log", tmp_path / "old.sqlite", "--yes")
        wait_until(lambda: plc["SP"] != ORIGINAL["SP"] or process.poll() is not None)
        process.send_signal(signal.SIGSTOP)
        server.process.kill()
        process.kill()
        process.communicate()
    assert "old.sqlite" in refusal(plc.study(), tmp_path / "new.sqlite")
    with ServerProcess(study) as server:
        again = labtuner("run", study, "--rig", server.url, "--log", tmp_path / "new.sqlite", "--yes")
    assert again.returncode == 1 and f"labtuner restore {tmp_path / 'old.sqlite'}" in again.stderr


def test_a_loops_step_counts_as_left_over_before_it_is_logged_and_then_only_as_written(tmp_path):
    study, own = load_study("loop", rig="modbus://127.0.0.1:1"), {"Kp": 0.5, "Ti": 120, "Td": 0, "SP": 50}
    others = OthersLeftovers(study)

    def is_refused(setpoint):
        with suppress(RigError):
            return others.refuse(own | {"SP": setpoint})
        return True

    with LogWriter.create(tmp_path / "a.sqlite", study) as log:
        note = OwnLeftovers(study, log)
        note.begin(others.tags, own, {}, experiment=True)
        assert not is_refused(53), "its campaign is alive"
        note.abandon()
        assert [each for each in (46, 50, 53, 56) if is_refused(each)] == [46, 53]
        note.add([Write("SP", 53, "set-point")])
        note.abandon()
        assert [each for each in (46, 50, 53, 56) if is_refused(each)] == [53]


def test_any_set_point_along_a_journey_counts_as_left_over(tmp_path):
    study, own = load_study("loop", rig="modbus://127.0.0.1:1"), {"Kp": 0.5, "Ti": 120, "Td": 0, "SP": 50}
    others = OthersLeftovers(study)
    with LogWriter.create(tmp_path / "a.sqlite", study) as log:
        note = OwnLeftovers(study, log)
        note.begin(others.tags, own, {}, True, Plan([0, 5, 0], operating_points={"": 80}))
        note.add([Write("SP", 53, "set-point")])
        note.abandon()
    others.refuse(own | {"SP": 86})
    with pytest.raises(RigError, match=r"still holds SP = 84\.2"):
        others.refuse(own | {"SP": 84.2})


def answering(*entries):
    """An operator who agrees, but only after the next of these has been done at the plant."""
    operator, left = ScriptedOperator(), list(entries)
    agree = operator.confirm
    operator.confirm = lambda question: (left and left.pop(0)(), agree(question))[1]
    return operator


@pytest.mark.parametrize("driver", ["tags", *SERVERS])
def test_values_that_change_during_the_question_are_asked_about_again(plc, tmp_path, driver):
    operator = answering(lambda: enter(plc, {"Kp": 2.0, "SP": 44.0}))
    with ExitStack() as stack:
        study = plc.study() if driver == "tags" else stack.enter_context(served(plc, driver))
        assert try_once(study, tmp_path / "a.sqlite", operator) == ORIGINAL | {"Kp": 2, "SP": 44}
    first, second = operator.questions
    assert "(now 35)" in first and "(now 44)" in second and "Kp from 1.5 to 2" in second
    assert plc.settings == ORIGINAL | {"Kp": 2, "SP": 44}


def test_a_flicker_is_no_change_and_a_set_point_that_keeps_moving_ends_the_questions(plc, tmp_path):
    operator = answering(lambda: enter(plc, {"SP": 35.001}))
    try_once(plc.study(), tmp_path / "a.sqlite", operator)
    assert len(operator.questions) == 1
    plc.writes, ramp = [], count(36)
    with pytest.raises(RigError, match="keep changing, last SP from"):
        try_once(
            plc.study(), tmp_path / "b.sqlite", answering(*[lambda: enter(plc, {"SP": next(ramp)})] * 99)
        )
    assert plc.writes == []


def test_a_restore_asks_again_but_goes_through_whatever_moves(plc, old_log):
    ramp = count(41)
    operator = answering(*[lambda: enter(plc, {"SP": next(ramp)})] * 99)
    with Campaign.open(old_log, operator) as campaign:
        campaign.restore()
    assert "SP: 41 -> 35" in operator.questions[1] and plc.settings == ORIGINAL
    assert not any("another loop" in question for question in operator.questions)


@pytest.mark.parametrize("driver", ["tags", *SERVERS])
def test_apply_and_its_undoing_write_no_set_point(plc, tmp_path, driver):
    with ExitStack() as stack:
        study = plc.study() if driver == "tags" else stack.enter_context(served(plc, driver))
        try_once(study, tmp_path / "a.sqlite")
        plc["SP"], plc.writes = 75, []
        with Campaign.open(tmp_path / "a.sqlite", operator := ScriptedOperator()) as campaign:
            campaign.apply(1)
            assert plc.settings == TRIAL | {"SP": 75} and "PLC's project" in campaign.outcome
            plc["SP"] = 70
            campaign.restore()
            campaign.restore()
    assert plc.settings == ORIGINAL | {"SP": 70} and "SP" not in dict(plc.writes)
    assert not any("WARNING: The rig holds" in question for question in operator.questions)


def test_an_apply_that_could_not_be_undone_leaves_the_set_point_alone_later(plc, tried_log):
    plc.takes = lambda name, value: (name, value) == ("Kp", 4)
    with Campaign.open(tried_log, ScriptedOperator()) as campaign:
        campaign.revise({"safety.retry_s": 0, "rig.read_back_s": 0.1})
        with pytest.raises(RigError, match=r"by hand: Kp = 1\.5, Ti = 600\n"):
            campaign.apply(1)
    plc.takes, plc["SP"] = lambda name, value: True, 70
    api.restore(tried_log, yes=True, quiet=True)
    assert plc.settings == ORIGINAL | {"SP": 70}


@pytest.mark.parametrize("command", [partial(api.apply, trial=1), api.restore], ids=["apply", "restore"])
def test_a_tuning_that_the_log_does_not_know_is_remarked_on_even_when_quiet(plc, tried_log, capfd, command):
    plc["Kp"] = 9
    command(tried_log, yes=True, quiet=True)
    assert "Kp = 9, Ti = 600, which is neither" in capfd.readouterr().err


def test_apply_asks_again_about_a_tuning_that_changed_meanwhile(plc, tried_log):
    with Campaign.open(tried_log, operator := answering(lambda: enter(plc, {"Kp": 9}))) as campaign:
        campaign.apply(1)
    assert ["may be another loop" in question for question in operator.questions] == [False, True]


def test_apply_for_a_hosted_controller_writes_nothing_and_points_to_operate(tmp_path, capfd):
    with BenchHeater() as heater:
        try_once(heater.study(), log := tmp_path / "a.sqlite")
        heater["OP"], heater.writes = 25, []
        summary = api.apply(log, trial=1, yes=True, quiet=True)
    assert (heater.writes, summary.plant) == ([], "restored")
    assert f"cannot hold its tuning. To run it: labtuner operate {log} --trial 1" in capfd.readouterr().err
