"""The guide to tuning a loop, against served PLCs."""

import struct
import tomllib
from functools import partial

import pytest
from asyncua.sync import ThreadLoop
from guide_bench import User, served
from labtuner.gui.backend.draft import Draft
from loops import loop_study
from modbus_bench import ORIGINAL, free_port
from opcua_plc import Plc, write_certificate
from PyQt5 import sip
from PyQt5.QtCore import Qt
from vendor_plcs import LogixController, S7Cpu
from window_bench import curves, dialog, logged, press, shown_text, stop, until

from labtuner.study import load_study

PIDE = "Program:Main.FIC7"
# The example's registers as a Modicon tag list gives them.
TAGS = {"PV": "30011", "SP": "40107", "OP": "30013", "Kp": "40101", "Ti": "40103", "Td": "40105"}


def test_a_campaign_runs_after_ten_entries_or_fewer_on_a_plc_with_its_words_swapped(open_window):
    flow = {"gain": 2, "lags_s": [2], "dead_time_s": 0.4, "scan_s": 0.05}
    with served(loop_study(flow, rig__speed=1, rig__byte_order="CDAB", rig__initial__Ti=3)) as address:
        window = open_window()
        user = User(window, "Tune a loop")
        page = user.page
        user.connect(address)
        user.skip_to("Tags")
        for name, register in TAGS.items():
            user.tag(name, register)
        until(lambda: "Kp = 0.5" in shown_text(page.diagnosis))
        assert "CDAB" in shown_text(page.diagnosis).splitlines()[0]
        press(page.diagnosis, "Accept")
        until(lambda: [user.reads(name) for name in ("SP", "Kp", "Ti", "Td")] == [50, 0.5, 3, 0])
        assert user.reads("PV") == pytest.approx(50, abs=0.3) and not page.diagnosis.isVisible()
        until(lambda: any(name.startswith("SP 50") for name in curves(page.live.trend.plots["PV"])))
        user.go_on()
        assert not page.next.isEnabled()
        user.enter("loop.block", "Standard")
        user.go_on()
        user.enter("loop.step", "2,5")
        assert "between 47.5 and 52.5" in page.note.text() and "43.75 to 56.25" in page.note.text()
        user.go_on()
        user.enter("name", "FIC 101/A")
        press(page, "Start")
        press(dialog(window, "Write to the rig?"), "Yes, write")
        until(lambda: window.session.trend.value("SP") == 52.5)

        assert user.entries <= 10
        assert window.run.isVisible() and window.controls.stop.isVisible()
        assert page.watch.subject is None
        assert window.session.log.path.name.startswith("FIC-101-A-20")
        stop(window)
        assert logged(window, lambda log: {w.name: w.value for w in log.writes()})["SP"] == 50


def test_each_tag_is_read_as_it_is_entered_and_a_block_names_its_settings(open_window, plc):
    window = open_window()
    user = User(window, "Tune a loop")
    page = user.page
    user.enter(page.address.address, f"127.0.0.1:{free_port()}")
    assert page.watch.subject is None, "a half-typed address may be another device's"
    press(page, "Connect")
    until(lambda: "127.0.0.1" in page.problem.text())
    assert page.at == 0
    user.enter("rig.unit_id", "1")
    assert page.watch.subject is None, "so may half a unit id"
    user.connect(plc.url)
    user.skip_to("Tags")

    user.enter("rig.byte_order", "CDAB")
    user.tag("SP", "104")
    user.tag("Kp", "ten")
    until(lambda: user.reads("SP") == 35 and "Kp" in shown_text(page.diagnosis))
    assert "Still needed: Measurement PV, Integral" in page.message.text()
    user.tag("Kp", "100")
    user.tag("Ti", "102")
    for key, text in {"address": "10", "table": "input", "type": "int16", "scale": "0,1"}.items():
        user.enter(page.tags.fields["PV"][key], text)
    until(lambda: user.reads("PV") == 35)
    user.enter(page.tags.fields["SP"]["table"], "input")
    until(lambda: "read-only" in page.problem.text())
    assert not page.next.isEnabled()
    user.enter(page.tags.fields["SP"]["table"], "holding")
    user.go_on()

    user.enter("loop.block", "Rockwell PIDE, independent")
    assert page.message.text() == "Still needed: PV's span, The gain acts on, OP's range"
    for key, text in {"pv_range": "0 to 150", "proportional_on": "PV only", "op_range": "0 to 100"}.items():
        user.enter(f"loop.{key}", text)
    user.go_on()
    user.enter("loop.step", "4")
    user.enter("loop.band", "3")
    assert "wider than step" in shown_text(page.form) and not page.next.isEnabled()
    user.enter("loop.band", "9")
    user.enter("loop.step", "3")

    study = window.session.study
    assert (study.space.names, study.rig.tags["Ki"].address, study.step_and_band) == (
        ["Kp", "Ki"],
        102,
        (3, 9),
    )
    press(page, "All settings")
    window.setup.show_form("Loop")
    user.enter(window.setup.form.editors["loop.robustness"], "1,4")
    press(window.setup, "Back to the guide")
    user.go_on()
    press(page, "Start")
    question = dialog(window, "Write to the rig?")
    assert "peak of 1.4" in shown_text(question)
    press(question, "No")
    until(page.isVisible)
    assert plc.settings == ORIGINAL

    window.commands.tune_loop.trigger()
    press(dialog(window, "Save the study?"), "Discard")
    until(lambda: sip.isdeleted(page))
    assert window.guides.currentWidget().at == 0
    window.session.set_up(Draft.load("loop"))
    assert window.setup.isVisible() and window.controls.start.isEnabled()


def test_a_loop_gets_a_slave_without_losing_what_was_typed_and_the_study_reopens_in_the_guide(open_window):
    with served(load_study("cascade", {"rig.speed": 1})) as address:
        window = open_window()
        user = User(window, "Tune a loop")
        page = user.page
        user.connect(address)
        user.enter(page.form.loops.kinds[0], "A temperature")
        user.go_on()
        for name, register in {"PV": "30011", "SP": "40105", "Kp": "40101", "Ti": "40103"}.items():
            user.tag(name, register)
        user.enter("signals.PV.unit", "degC")
        press(page, "Back")
        press(page, "Add a slave")
        user.name_loop(0, "reactor")
        user.name_loop(1, "reactor")
        assert "taken" in page.form.loops.problem.text()
        user.name_loop(1, "jacket")
        user.enter(page.form.loops.kinds[1], "A flow")
        user.enter(page.form.loops.masters[1], "None")
        user.enter(page.form.loops.masters[0], "jacket")
        assert page.form.loops.masters[1].count() == 1, "two loops cannot be each other's masters"
        user.enter(page.form.loops.masters[0], "None")
        user.enter(page.form.loops.masters[1], "reactor")
        user.go_on()

        until(lambda: user.reads("reactor_SP") == 60)
        assert page.message.text() == "Still needed: Output OP"
        user.tag("reactor_OP", "30013")
        user.go_on()
        for role, register in {"PV": "30015", "OP": "30017", "Kp": "40107", "Ti": "40109"}.items():
            user.tag(f"jacket_{role}", register)
        until(lambda: user.reads("jacket_Kp") == 0.4)
        until(
            lambda: any(name.startswith("reactor_OP ") for name in curves(page.live.trend.plots["jacket_PV"]))
        )
        for name in ("reactor", "jacket"):
            user.go_on()
            user.enter(f"loops.{name}.block", "Standard")
        user.go_on()
        user.enter("loops.reactor.step", "3")
        user.enter("loops.reactor.aim", "Follow")
        assert page.message.text() == "Still needed: Overshoot"
        user.enter("loops.reactor.overshoot", "2")
        user.enter("loops.reactor.operating_points", "50; 70")
        page.go_to_title(5)
        assert page.message.text().startswith("Limits and aim of jacket: Still needed: Trip if")
        press(page, "Back")
        assert not page.form.editors["loops.jacket.step"].isVisible()
        user.enter("loops.jacket.band", "30")
        user.go_on()
        until(lambda: "reactor_Kp = 0.6" in page.note.text() and "Only reactor moves it" in page.note.text())
        assert page.next.isEnabled()

        table = tomllib.loads(window.session.draft.text)
        reactor = {"step": 3, "band": 7.5, "aim": "setpoint", "overshoot": 2, "operating_points": [50, 70]}
        assert table["loops"] == {
            "reactor": {"block": "isa", **reactor},
            "jacket": {"block": "isa", "master": "reactor", "band": 30, "derivative": False},
        }
        assert window.session.study.signals["reactor_SP"].unit == "degC"

        path = window.session.preferences.log_folder.with_name("cascade.toml")
        path.write_text(window.session.draft.text, encoding="utf-8")
        window.commands.files.open(path)
        press(dialog(window, "Save the study?"), "Discard")
        until(lambda: sip.isdeleted(page))
        page = window.guides.currentWidget()
        page.go_to_title(2)
        page.loop_tabs.setCurrentIndex(1)
        assert page.isVisible() and page.tags.fields["jacket_Kp"]["address"].text() == "40107"
        assert not window.session.draft.modified


def test_a_surge_tank_asks_for_its_load_and_swing_and_other_answers_keep_theirs(open_window):
    window = open_window()
    user = User(window, "Tune a loop")
    page, draft = user.page, window.session.draft
    page.go_to_title(1)
    user.enter(page.form.loops.kinds[0], "The level of a surge")
    page.go_to_title(2)
    for name, register in (TAGS | {"Tf": "40109", "DV": "30015", "mode": "40111"}).items():
        user.tag(name, register)
    user.enter("rig.automatic", "3")
    user.enter("signals.OP.unit", "%")
    for name in ("OP", "mode"):
        register = draft.get(f"rig.tags.{name}.address")
        user.tag(name, "")
        assert not draft.has(f"signals.{name}") and draft.has("rig.mode") == (name == "OP")
        user.tag(name, str(register))
    page.go_to_title(3)
    user.enter("loop.block", "Rockwell PIDE, independent")
    user.enter("loop.pv_range", "0 to 150")
    user.enter("loop.block", "Standard")
    page.go_to_title(4)
    user.enter("loop.step", "5")
    assert page.message.text() == "Still needed: Largest load step, Allowed swing"
    user.enter("loop.load", "10")
    user.enter("loop.swing", "15")
    user.enter("loop.aim", "Hold")
    assert (draft.study.loop.aim, draft.study.loop.swing, draft.study.loop.pv_range) == ("load", None, None)
    user.enter("loop.aim", "Move OP")
    page.go_to(0)
    user.enter(page.address.link, "OPC UA")
    assert draft.get("rig.tags") == {}
    user.enter(page.address.link, "Modbus TCP")

    study = draft.study
    assert (study.loop.aim, study.loop.load, study.loop.swing) == ("smooth", 10, 15)
    assert [each.name for each in study.space.free] == ["Kp", "Ti", "Tf"]
    assert (study.rig.mode, study.rig.automatic, study.signals["OP"].unit) == ("mode", [3], "%")
    assert study.rig.numbering == "modicon" and "DV" in study.signals
    page.go_to_title(3)
    user.enter("loop.block", "Rockwell PIDE, independent")
    assert draft.get("loop.pv_range") == [0, 150]


@pytest.mark.long
def test_tags_are_picked_from_an_opc_ua_servers_own_list(open_window, tmp_path):
    write_certificate(tmp_path, "server", "urn:test:server")
    with ThreadLoop() as loop, Plc(loop, tmp_path).running() as plc:
        window = open_window()
        user = User(window, "Tune a loop")
        user.connect(plc.url)
        user.skip_to("Tags")
        press(user.page, "Browse…")
        browser = dialog(window, "Browse tags")
        for name, use in {
            "PV": "Measurement PV",
            "SP": "Set-point SP",
            "Kp": "Gain",
            "Ti": "Integral",
        }.items():
            (item,) = until(lambda name=name: browser.tree.findItems(name, Qt.MatchExactly))
            browser.tree.setCurrentItem(item)
            press(browser, use)
        press(browser, "Done")

        until(lambda: [user.reads(name) for name in ("PV", "SP", "Kp", "Ti")] == [403, 40, 1.5, 900])
        assert window.session.draft.get("rig.tags.Kp") == {"node": "ns=2;s=Kp"}
        assert plc.writes == []
        press(user.page, "Home")


def test_a_logix_block_is_picked_whole_and_leaves_only_the_step_to_enter(open_window):
    with LogixController() as plc:
        for member, value in {"SP": 60.0, "PV": 59.5, "KP": 2.0, "KI": 0.5, "MAXS": 150.0, "PE": 1}.items():
            plc[f"TIC101.{member}"] = value
        window = open_window()
        user = User(window, "Tune a loop")
        user.connect(plc.url)
        user.skip_to("Tags")
        press(user.page, "Browse…")
        browser = dialog(window, "Browse tags")
        browser.tree.setCurrentItem(*until(lambda: browser.tree.findItems("TIC101", Qt.MatchExactly)))
        press(browser, "The whole PID block")
        until(lambda: user.reads("PV") == 59.5)
        user.go_on()
        user.go_on()
        user.enter("loop.step", "3")
        user.go_on()

        study = window.session.study
        assert (study.name, study.loop.block, study.loop.pv_range) == (
            "TIC101",
            "rockwell_pid_dependent",
            (0, 150),
        )
        assert study.loop.derivative is False, "the block smooths its derivative, as it does by default"
        until(lambda: "Kp = 2, Ti = 0.5" in user.page.note.text())
        assert user.page.next.isEnabled() and user.entries == 2
        press(user.page, "Home")


@pytest.mark.long
def test_each_loop_of_a_cascade_is_picked_whole_and_the_slave_is_pointed_at_its_working_members(open_window):
    with LogixController() as plc:
        values = {"TIC101.KP": 2.0, "TIC101.MAXS": 150.0, f"{PIDE}.PGain": 1.0, f"{PIDE}.PVEUMax": 100.0}
        for member, value in values.items():
            plc[member] = value
        window = open_window()
        user = User(window, "Tune a loop")
        page = user.page
        user.connect(plc.url)
        press(page, "Add a slave")
        for name, path in {"main": ["TIC101"], "slave": PIDE.split(".")}.items():
            user.go_on()
            press(page, "Browse…")
            browser = dialog(window, "Browse tags")
            for each in path:
                item = until(partial(browser.tree.findItems, each, Qt.MatchRecursive))[0]
                item.setExpanded(each != path[-1])
            browser.tree.setCurrentItem(item)
            press(browser, "The whole PID block")
            until(lambda name=name: f"{name}_Kp" in page.tags.values and user.reads(f"{name}_Kp"))
        user.skip_to("Limits and aim")
        user.enter("loops.main.step", "3")
        user.go_on()
        user.enter("loops.slave.band", "20")
        for _ in ("SP", "mode"):
            until(lambda: "slave" in shown_text(page.diagnosis))
            press(page.diagnosis, "Accept")

        tags = window.session.study.rig.tags
        nodes = [tags[name].node for name in ("main_Kp", "slave_SP", "slave_mode")]
        assert nodes == ["TIC101.KP", f"{PIDE}.SP", f"{PIDE}.CasRat"]
        press(page, "Home")


def test_an_s7_tag_needs_only_its_address(open_window):
    with S7Cpu() as plc:
        struct.pack_into(">f", plc.memory["DB7"], 20, 41.5)
        user = User(open_window(), "Tune a loop")
        user.enter(user.page.address.link, "Siemens")
        user.connect(plc.url.removeprefix("s7://"))
        user.skip_to("Tags")
        user.tag("PV", "DB7.DBD20")
        until(lambda: user.reads("PV") == 41.5)
        press(user.page, "Home")
