"""Logix's tags, refusals and PID blocks, against cpppo's simulator."""

from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from command import wait_until
from labtuner.drivers.logix.tags import LogixTags
from modbus_bench import jacket
from typer.testing import CliRunner
from vendor_plcs import LogixController
from wire_formats import Logix

from labtuner.campaign.commissioning import check_rig
from labtuner.cli.app import app
from labtuner.errors import LinkError, RigError, StudyError, UnansweredError, VoidError
from labtuner.experiment.guarded_tags import GuardedTags
from labtuner.rig import Run, make_rig
from labtuner.study import parse_study

TAGS = {"Kp": "TIC101.KP", "Ti": "TIC101.KI", "SP": "TIC101.SP", "PV": "TIC101.PV"}
PIDE = "Program:Main.FIC7"


def study(url="logix://127.0.0.1", **nodes):
    signals = {f"signals__{name}": {"range": [0, 1]} for name in nodes.keys() - TAGS.keys()}
    return jacket(url, rig__tags={name: {"node": node} for name, node in (TAGS | nodes).items()}, **signals)


@pytest.fixture
def plc():
    with LogixController() as running:
        for member, value in {
            "KP": 2.5,
            "KI": 80.0,
            "SP": 35.0,
            "PV": 35.5,
            "MAXS": 150.0,
            "UPD": 0.1,
        }.items():
            running[f"TIC101.{member}"] = value
        running["Program:Main.Level"], running[f"{PIDE}.PVEUMax"] = 40.0, 20.0
        yield running


@contextmanager
def opened(url, **nodes):
    with closing(LogixTags(study(url, **nodes))) as tags:
        tags.open()
        yield tags


def test_elements_bits_and_small_integers_are_read_and_written_in_their_own_type(plc):
    plc["Status"], plc["Row"] = 0b1001, [0.0, 1.0, 2.0, 3.0]
    nodes = {"cell": "Row[2]", "on": "Status.3", "off": "Status.31", "small": "Small", "flag": "TIC101.PE"}
    with opened(plc.url, **nodes) as tags:
        assert tags.read(list(nodes)) == {"cell": 2, "on": 1, "off": 0, "small": 0, "flag": 0}
        tags.write({"cell": 0.5, "small": tags.nearest("small", 300, 0, 999), "flag": 1})
        tags.write({"on": 0})
        tags.write({"off": 1})
    assert (plc["Row"], plc["Small"], plc["TIC101.PE"]) == ([0, 1, 0.5, 3], 127, True)
    assert plc["Status"] == 1 - 2**31


@pytest.mark.parametrize(
    ("node", "words", "remedy"),
    [
        ("Level", "no such tag", "Program:Main.Level"),
        ("TIC101.PVV", "no such tag", "TIC101.PV"),
        ("Row[9]", "beyond the end", None),
        ("Text", "must be one number", None),
        ("Small.8", "bits 0 to 7", None),
        ("TIC101.PV.1", "whole number", None),
    ],
)
def test_check_names_the_one_wrong_tag_and_its_remedy(plc, node, words, remedy):
    (wrong,) = [each for each in check_rig(study(plc.url, PV=node)).readings if each.problem]
    assert (wrong.name, words in wrong.problem) == ("PV", True)
    assert [each.changes["rig.tags.PV.node"] for each in wrong.remedies] == [remedy] * bool(remedy)


def test_a_server_without_a_list_of_tags_is_still_checked(plc):
    problems = [bool(each.problem) for each in check_rig(study(plc.target, PV="Level")).readings]
    assert problems == [True, False, False, False]


def test_check_sees_that_a_type_cannot_hold_the_bounds(plc):
    plc["Small"] = 80
    (wrong,) = [each for each in check_rig(study(plc.url, Ti="Small")).readings if each.problem]
    assert "-128 to 127, not 5 to 500" in wrong.problem


def test_a_read_only_tag_is_named_alone_and_is_no_lost_link(plc):
    plc.read_only = {"TIC101.KI"}
    with opened(plc.url) as tags:
        for values in ({"Ti": 9}, {"Kp": 4, "Ti": 9}):
            with pytest.raises(RigError, match=r"^Ti \(TIC101.KI\): .*read-only") as refusal:
                tags.write(values)
            assert not isinstance(refusal.value, LinkError)
    assert (plc["TIC101.KP"], plc["TIC101.KI"]) == (4, 80)


def test_the_slot_is_sent_and_named_when_no_controller_is_there(plc):
    def only_slot_2(frame):
        if frame[0] == 0x6F and frame[40] in (0x54, 0x5B) and not frame.endswith(b"\x01\x02\x20\x02\x24\x01"):
            return frame[:2] + b"\x16\0" + frame[4:38] + bytes([6, 0, frame[40] | 0x80, 0, 1, 1, 0x12, 3])
        return None

    plc.answer = only_slot_2
    with pytest.raises(UnansweredError, match="check the slot"), opened(plc.url):
        pass
    with opened(f"{plc.url}?slot=2") as tags:
        assert tags.read(["Kp"]) == {"Kp": 2.5}


def test_browsing_goes_from_programs_to_members_and_elements(plc):
    with opened(plc.url) as tags:
        top, program, members, row = (
            {each.node: each.kind for each in tags.browse(parent)}
            for parent in ("", "Program:Main", PIDE, "Row")
        )
    folders = dict.fromkeys(["Real", "Int", "Row", "Program:Main"], "folder")
    assert top == {"TIC101": "pid", "Status": "value", "Small": "value", **folders}
    assert program == {PIDE: "pid", "Program:Main.Level": "value"}
    assert members[f"{PIDE}.PGain"] == "value"
    assert row == {f"Row[{index}]": "value" for index in range(4)}


def test_structures_that_may_not_be_looked_into_do_not_hide_the_other_tags(plc, capsys):
    answer = plc.answer
    plc.answer = lambda frame: Logix.refusal(frame, 0x0F) if frame[48:50] == b"\x20\x6c" else answer(frame)
    with opened(plc.url) as tags:
        assert [each.node for each in tags.browse("")] == ["Status", "Small", "Row", "Program:Main"]
    assert not capsys.readouterr().out


def printed_study(plc, name):
    limits = ["--set", "loop.step=2", "--set", "loop.band=5", "--set", "rig.timeout_s=5"]
    done = CliRunner().invoke(app, ["tags", plc.url, "--pid", name, *limits])
    assert done.exit_code == 0, done.exception
    return parse_study(done.stdout, Path())


def test_a_pids_name_gives_a_whole_study_that_passes_the_check(plc):
    plc["TIC101.PE"] = plc["TIC101.NDF"] = True
    filled = printed_study(plc, "TIC101")
    members = {name: tag.node.removeprefix("TIC101.") for name, tag in filled.rig.tags.items()}
    assert members == {"PV": "PV", "SP": "SP", "OP": "OUT", "Kp": "KP", "Ti": "KI", "Td": "KD", "mode": "SWM"}
    loop = filled.loop
    assert (loop.form, loop.integral_unit, loop.pv_range, loop.period_s) == ("ideal", "min", (0, 150), 0.1)
    assert (filled.rig.automatic, len(filled.space.free)) == ([0], 3)
    assert not check_rig(filled).faulty


def test_two_blocks_give_a_cascade_and_check_points_the_slave_at_its_working_members(plc):
    plc[f"{PIDE}.PGain"] = 1.0
    keys = ("loops.TIC101.step=2", "loops.TIC101.band=5", "loops.FIC7.band=5", "loops.FIC7.master=TIC101")
    options = [word for key in (*keys, "rig.timeout_s=5") for word in ("--set", key)]
    done = CliRunner().invoke(app, ["tags", plc.url, "--pid", "TIC101", "--pid", PIDE, *options])
    filled = parse_study(done.stdout, Path())
    assert filled.setpoints == ["TIC101_SP"] and filled.mode_tags == ["TIC101_mode", "FIC7_mode"]
    changes = {
        k: v for each in check_rig(filled).readings for r in each.remedies for k, v in r.changes.items()
    }
    assert changes == {"rig.tags.FIC7_SP.node": f"{PIDE}.SP", "rig.tags.FIC7_mode.node": f"{PIDE}.CasRat"}
    assert not check_rig(parse_study(filled.text, Path(), overrides=changes)).faulty


@pytest.mark.parametrize(("in_program", "setpoint"), [(False, "SPOper"), (True, "SPProg")])
def test_a_pide_gets_the_setpoint_that_it_follows_and_a_pi_while_it_smooths(plc, in_program, setpoint):
    plc[f"{PIDE}.ProgOper"], plc[f"{PIDE}.DSmoothing"] = in_program, True
    filled = printed_study(plc, PIDE)
    assert (filled.rig.tags["SP"].node, filled.loop.integral_unit) == (f"{PIDE}.{setpoint}", "1/min")
    assert [each.name for each in filled.space.free] == ["Kp", "Ki"]


def test_check_sees_a_study_that_does_not_fit_its_block_and_the_remedy_mends_it(plc):
    filled = printed_study(plc, PIDE)
    wrong = parse_study(filled.text, Path(), overrides={"rig.tags.SP.node": f"{PIDE}.SP"})
    plc[f"{PIDE}.DependIndepend"] = True
    found = {each.name: each for each in check_rig(wrong).readings if each.problem}
    assert "dependent gains" in found["Kp"].problem and "SPOper" in found["SP"].problem
    mended = parse_study(wrong.text, Path(), overrides=found["Kp"].remedies[0].changes)
    assert (mended.space.names, check_rig(mended).faulty) == (["Kp", "Ti", "Td"], False)


def test_a_name_that_is_no_block_is_refused(plc):
    with opened(plc.url) as tags, pytest.raises(RigError, match="no PID or PIDE named Real"):
        tags.pid_keys("Real")


@pytest.mark.parametrize("node", ["ns=2;s=SP", "TIC101..SP", "Row[-1]", "tic101.kp"])
def test_a_wrong_or_shared_node_is_refused_before_any_traffic(node):
    with pytest.raises(StudyError, match=r"rig\.tags\.(SP|Kp)\.node"):
        LogixTags(study(SP=node))


def under(plc, control):
    plc[f"{PIDE}.ProgOper"] = control == "Program"


@pytest.mark.parametrize(("first", "then"), [("Operator", "Program"), ("Program", "Operator")])
def test_a_pide_that_follows_another_setpoint_is_reported_and_not_written_to(plc, first, then):
    under(plc, first)
    plc[f"{PIDE}.PGain"], plc[f"{PIDE}.Auto"] = 1.0, True
    filled = printed_study(plc, PIDE)
    assert filled.rig.tags["SP_working"].node == f"{PIDE}.SP" and not check_rig(filled).faulty

    under(plc, then)
    (wrong,) = [each for each in check_rig(filled).readings if each.problem]
    assert wrong.name == "SP" and f"under {then} control" in wrong.problem
    assert not check_rig(parse_study(filled.text, Path(), overrides=wrong.remedies[0].changes)).faulty
    with closing(make_rig(filled)) as rig, pytest.raises(VoidError, match=f"under {then} control"):
        rig.connect()
        rig.write({"Kp": 2.0, "Ki": 1.0, "Kd": 0.0})
    assert plc[f"{PIDE}.PGain"] == 1


def test_a_change_to_program_control_voids_the_running_experiment(plc):
    """A study that was written by hand, with no mode tag."""
    members = {"Kp": "PGain", "Ti": "IGain", "SP": "SPOper", "PV": "PV"}
    for member, value in zip(members.values(), (2.5, 80.0, 35.0, 40.0), strict=True):
        plc[f"{PIDE}.{member}"] = value
    with closing(make_rig(study(plc.url, **{n: f"{PIDE}.{each}" for n, each in members.items()}))) as rig:
        rig.connect()
        rig.claim()
        rig.start(Run("first", 0))
        wait_until(lambda: rig.poll(0.05) and plc[f"{PIDE}.SPOper"] == 40)
        under(plc, "Program")
        with pytest.raises(VoidError, match="under Program control") as void:
            while True:
                rig.poll(0.05)
    assert (plc[f"{PIDE}.SPOper"], void.value.operator_values) == (35, {})


def test_the_state_costs_no_request_and_a_setpoint_that_the_block_has_replaced_stays(plc):
    plc[f"{PIDE}.SPOper"], answer, requests = 35.0, plc.answer, []
    pide = study(plc.url, SP=f"{PIDE}.SPOper")
    with closing(LogixTags(pide)) as device:
        device.open()
        tags = GuardedTags(pide, device)
        tags.read_signals()
        plc.answer = lambda frame: requests.append(frame) or answer(frame)
        tags.read_signals()
        assert len(requests) == 1
        under(plc, "Program")
        plc[f"{PIDE}.SPOper"] = 45.0
        with pytest.raises(VoidError, match=r"moved SP to 45.*under Program control") as void:
            tags.read_signals()
    assert void.value.operator_values == {"SP": 45}
