"""Making and changing a study in the forms."""

import tomllib

import pytest
from modbus_bench import JACKET, jacket
from PyQt5.QtCore import Qt
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QLineEdit, QSplitter
from studies import quick_study
from window_bench import dialog, enabled_controls, go_to, press, type_into, until, wait_until_idle

from labtuner.study import example_names, load_study, study_path

FORMS = [
    "Rig",
    "Loop",
    "Signals",
    "Parameters",
    "Tags",
    "Experiment",
    "Controller",
    "Results and context",
    "Objective",
    "Constraints",
    "Search",
]


def form(window, title):
    go_to(window, "Set up")
    window.setup.show_form(title)
    QTest.qWait(1)
    return window.setup.form


def opened(window, path):
    window.commands.files.open(path)
    until(lambda: window.session.draft.source == path.name)
    return window


def click_item(tree, text):
    (item,) = tree.findItems(text, Qt.MatchExactly)
    tree.scrollToItem(item)
    QTest.mouseClick(tree.viewport(), Qt.LeftButton, pos=tree.visualItemRect(item).center())


def save_as(window, path):
    chooser = dialog(window, "Save the study")
    type_into(chooser.findChild(QLineEdit, "fileNameEdit"), str(path))
    chooser.accept()
    until(path.exists)
    until(lambda: window.session.draft.saved)


@pytest.mark.long
def test_looking_at_every_form_of_every_example_changes_nothing(open_window):
    window = open_window()
    for name in example_names():
        opened(window, study_path(name))
        form(window, "Study file")
        for at in range(window.setup.sections.count()):
            window.setup.sections.setCurrentRow(at)
            QTest.qWait(1)
        assert window.session.draft.text == study_path(name).read_bytes().decode()


def test_saving_changes_only_what_was_edited_and_keeps_comments(open_window, tmp_path):
    path = tmp_path / "jacket.toml"
    path.write_text(JACKET, encoding="utf-8")
    window = opened(open_window(), path)

    form(window, "Rig").editors["rig.byte_order"].setCurrentText("BADC")
    type_into(form(window, "Search").editors["search.budget"], "25")
    type_into(form(window, "Experiment").editors["experiment.setpoints.SP"], "0: 60, 100: 50")
    assert window.windowTitle().startswith("Jacket temperature loop*")
    press(window.setup, "Save")
    until(lambda: not window.session.draft.modified)

    expected = JACKET.replace('"CDAB"', '"BADC"').replace("budget = 20", "budget = 25")
    expected = expected.replace("[[0, 60]]", "[[0, 60], [100, 50]]")
    assert path.read_text(encoding="utf-8") == expected


@pytest.mark.parametrize(
    ("title", "key", "typed", "beside", "says"),
    [
        ("Parameters", "parameters.backoff.low", "5", "parameters.backoff", "low (5) is above high (0.2)"),
        ("Experiment", "experiment.sample_time_s", "1 s", "experiment.sample_time_s", "should be a number"),
        ("Objective", "objective.maximize", "integral(c_C)", "objective.maximize", "did you mean 'c_B'"),
        ("Signals", "signals.F.safe", "", "signals.F", "leaves the plant safe"),
    ],
)
def test_a_mistake_is_shown_beside_its_field_and_blocks_start(open_window, title, key, typed, beside, says):
    window = open_window()
    view = form(window, title)
    before = view.editors[key].property("currentText") or view.editors[key].text()

    type_into(view.editors[key], typed)
    assert view.problems[beside].isVisible() and says in view.problems[beside].text()
    assert enabled_controls(window) == []

    type_into(view.editors[key], before)
    assert not view.problems[beside].isVisible()
    assert enabled_controls(window) == ["Start"]
    assert not window.session.draft.modified


def test_a_mistake_that_only_the_plant_knows_is_shown_beside_its_field_too(open_window):
    window = open_window(quick_study(rig__plant="cstrr"))

    press(window, "Start")
    wait_until_idle(window)

    assert "did you mean 'cstr'" in window.setup.form.problems["rig.plant"].text()
    assert window.setup.form.problems["rig.plant"].isVisible()


def test_a_new_study_is_made_in_the_forms_and_the_command_line_can_load_it(open_window, tmp_path):
    window = open_window()
    go_to(window, "Home")
    press(window.home, "New study")
    assert window.banner.verdict.text() == "REAL PLANT"

    view = form(window, "Signals")
    type_into(view.editors["signals.PV:name"], "TT101")
    QTest.keyClick(view.editors["signals.PV:name"], Qt.Key_Return)
    press(form(window, "Parameters"), "Add parameter")
    QTest.qWait(1)
    type_into(view.editors["parameters.parameter3:name"], "Td")
    QTest.keyClick(view.editors["parameters.parameter3:name"], Qt.Key_Return)
    QTest.qWait(1)
    type_into(view.editors["parameters.Td.high"], "15")
    press(form(window, "Tags"), "Add tag")
    QTest.qWait(1)
    type_into(view.editors["rig.tags.Td.address"], "108")
    form(window, "Objective").editors["objective"].setCurrentText("Make it large")
    QTest.mouseClick(form(window, "Constraints").buttons["remove constraints.overshoot"], Qt.LeftButton)
    press(window.setup, "Save")
    save_as(window, tmp_path / "mine.toml")

    study = load_study(tmp_path / "mine.toml")
    assert study.objective.maximize == "iae(SP, TT101)"
    assert study.experiment.reset.until == "abs(TT101 - 40) < 0.5"
    assert (study.rig.tags["TT101"].address, study.rig.tags["Td"].address) == (106, 108)
    assert (study.space["Td"].high, study.constraints) == (15, {})
    assert "# [time in s, value]" in study.text


def test_the_mode_tag_and_the_times_for_faults_are_set_in_the_forms(open_window):
    window = open_window(jacket(safety__retry_s=5))

    for key, text in {"rig.mode": "Auto", "rig.automatic": "2, 3", "rig.read_back_s": "8"}.items():
        type_into(form(window, "Rig").editors[key], text)
    press(form(window, "Tags"), "Add tag")
    QTest.qWait(1)
    type_into(window.setup.form.editors["rig.tags.Auto.address"], "120")
    type_into(form(window, "Search").editors["safety.voids_to_pause"], "5")
    type_into(form(window, "Search").editors["safety.retry_s"], "")
    window.session.draft.rename("rig.tags", "Auto", "Mode")

    rig, safety = window.session.study.rig, window.session.study.safety
    assert (rig.mode, rig.tags["Mode"].address, rig.automatic, rig.read_back_s) == ("Mode", 120, [2, 3], 8)
    assert (safety.voids_to_pause, safety.retry_s) == (5, None)


def test_a_reset_that_cannot_be_met_is_shown_beside_its_condition(open_window):
    window = open_window(jacket())
    view = form(window, "Experiment")

    type_into(view.editors["experiment.reset.set"], "SP = 45,5")
    assert "PV settles at SP = 45.5" in view.problems["experiment.reset.until"].text()
    type_into(view.editors["experiment.reset.until"], "abs(PV - 45,5) < 0,5")
    view.editors["experiment.reset.tuning"].setCurrentText("The original tuning")

    assert window.session.draft.error is None and window.session.study.experiment.resets_under_original


def test_a_file_that_is_not_toml_opens_as_text_to_be_mended(open_window, tmp_path):
    path = tmp_path / "broken.toml"
    path.write_text(JACKET.replace("steps = 300", "steps = 3,00"), encoding="utf-8")
    window = opened(open_window(), path)
    assert window.setup.text.isVisible() and "not valid TOML" in window.setup.verdict.text()

    window.setup.text.setPlainText(JACKET)

    assert form(window, "Experiment").editors["experiment.steps"].text() == "300"
    assert enabled_controls(window) == ["Start"]


def test_an_edited_example_is_saved_as_a_copy_that_still_finds_its_code(open_window, tmp_path):
    window, shipped = open_window(), study_path("tanks").read_bytes()
    go_to(window, "Home")
    click_item(window.home.examples, tomllib.loads(shipped.decode())["name"])
    until(lambda: window.session.draft.source == "tanks.toml")
    type_into(form(window, "Search").editors["search.seed"], "7")

    window.close()
    press(dialog(window, "Save the study?"), "Save")
    save_as(window, tmp_path / "copy.toml")
    until(lambda: not window.isVisible())

    copy = load_study(tmp_path / "copy.toml")
    assert copy.search.seed == 7 and copy.code_files[0].is_file()
    assert study_path("tanks").read_bytes() == shipped


def test_the_layout_the_appearance_and_recent_files_are_remembered(open_window, tmp_path):
    path = tmp_path / "jacket.toml"
    path.write_text(JACKET, encoding="utf-8")
    first = opened(open_window(), path)
    go_to(first, "Run")
    first.findChild(QSplitter, "run").setSizes([900, 450])
    first.set_appearance("dark")
    first.close()
    until(lambda: not first.isVisible())

    second = open_window()
    left, right = second.findChild(QSplitter, "run").sizes()
    assert left / right == pytest.approx(2, abs=0.15)
    assert second.palette().window().color().lightness() < 128
    go_to(second, "Home")
    click_item(second.home.recent, "jacket.toml")
    until(lambda: second.session.study.name == "Jacket temperature loop")


@pytest.mark.parametrize("junk", ["3", '"x"', "[[1], true]", "{ 'a.b' = { c = 1979-05-27 } }"])
def test_a_study_whose_tables_are_something_else_opens_in_every_form(open_window, tmp_path, junk):
    tables = ("signals", "parameters", "controller", "objective", "constraints", "search")
    lines = [f"{table} = {junk}" for table in tables]
    lines += [f"rig = {{ driver = {junk}, url = {junk}, tags = {junk}, noise = {junk} }}"]
    lines += [f"experiment = {{ setpoints = {{ SP = {junk} }}, reset = {junk} }}"]
    path = tmp_path / "junk.toml"
    path.write_text("\n".join(["format = 1", *lines]), encoding="utf-8")
    window = opened(open_window(), path)

    for title in FORMS:
        for name, button in list(form(window, title).buttons.items()):
            if name.startswith("add"):
                button.click()

    assert enabled_controls(window) == []
    assert window.setup.verdict.property("tone") == "bad"


def test_each_of_several_loops_has_a_form_and_looking_at_them_changes_nothing(open_window):
    window = open_window(load_study("cascade"))
    setup, draft = window.setup, window.session.draft
    go_to(window, "Set up")
    for at in range(setup.sections.count()):
        setup.sections.setCurrentRow(at)
    assert not draft.modified

    setup.show_form("Loop jacket")
    assert not setup.form.editors["loops.jacket.step"].isVisible()
    type_into(setup.form.editors["loops.jacket.robustness"], "0,5")
    assert setup.sections.currentItem().text() == "Loop jacket  ⚠"
    type_into(setup.form.editors["loops.jacket.robustness"], "1,4")
    setup.show_form("Loop reactor")
    setup.form.editors["loops.reactor.aim"].setCurrentIndex(1)
    type_into(setup.form.editors["loops.reactor.overshoot"], "5")
    loops = window.session.study.loops
    assert (loops["jacket"].robustness, loops["reactor"].aim, loops["reactor"].overshoot) == (
        1.4,
        "setpoint",
        5,
    )
    assert "# its set-point is only read" in draft.text
