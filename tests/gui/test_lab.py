"""A lab's day in the window: results that come later, samples, the context, and the operator's step."""

import tomllib

import pytest
from labtuner.gui.plots.slice import SlicePlot
from modbus_bench import jacket
from PyQt5.QtCore import Qt
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QApplication, QLabel, QLineEdit
from studies import quick_study
from window_bench import (
    click_row,
    curves,
    dialog,
    dialogs,
    enabled_controls,
    go_to,
    logged,
    press,
    shown_text,
    type_into,
    until,
    wait_until_idle,
)
from window_lab import BY_HAND, OWN_DEVICE, PROMPT

from labtuner.lab.entries import tell
from labtuner.log import Log, LogWriter
from labtuner.records import (
    Advice,
    Drift,
    Explanation,
    Prediction,
    Recommendation,
    Slice,
    TradeOff,
    TradeOffTrial,
)
from labtuner.study import parse_study


def fill(card, **texts):
    for name, text in texts.items():
        type_into(card.fields.lines[name.strip("_").replace("_", " ")], text)


def save(card):
    press(card, "Save")
    until(lambda: card.message.text() != "Saving…")
    return card.message.text()


def events(window, kind):
    return [event.text for event in logged(window, Log.events) if event.kind == kind]


def test_results_are_told_partly_out_of_order_and_corrected(open_window, waiting_log):
    window = open_window(log=waiting_log)
    lab, card = window.lab, window.lab.trial
    assert lab.isVisible() and card.heading.text() == "Trial 2"
    assert window.status.doing.text().startswith("Waiting for results") and not enabled_controls(window)
    assert "mol (0 to 0.8)" in shown_text(card) and "ethanol" in card.was_run.values.text()

    click_row(lab.trials, 2)
    fill(card, yield_="0,42", colour="11")
    before = logged(window, Log.events)
    assert "colour: 11 is outside its range, 0 to 10" in save(card)
    assert logged(window, Log.events) == before and card.fields.lines["yield"].text() == "0,42"
    fill(card, colour="")
    assert save(card) == "Saved." and card.state.text() == "○ Waiting for colour"
    fill(card, colour="3")
    QTest.keyClick(card.fields.lines["colour"], Qt.Key_Return)
    until(lambda: enabled_controls(window) == ["Resume"])
    assert logged(window, lambda log: log.trial(3).score.objective) == 0.42

    go_to(window, "Run")
    assert (
        window.waiting.text.isVisible() and window.waiting.text.text() == "Trial 2 waits for yield, colour."
    )
    rows = [window.run.table.texts(at) for at in range(3)]
    assert [(row["Result"], row["yield (mol)"], row["assay (%)"]) for row in rows[1:]] == [
        ("○ Waiting", "–", "95"),
        ("● Feasible", "0.42", "95"),
    ]
    click_row(window.run.table, 0)
    window.commands.enter_results.trigger()
    fill(card, yield_="")
    assert "not taken back" in save(card)
    fill(card, yield_="0.31")
    save(card)
    assert events(window, "corrected") == ["Trial 1: yield was corrected from 0.3 mol to 0.31 mol."]

    go_to(window, "Home")
    until(lambda: window.home.recent.topLevelItem(0).text(1) == "○ 1 trial waiting for results")


def test_samples_are_typed_in_rows_and_drawn_as_points(open_window, waiting_log):
    window = open_window(log=waiting_log)
    card = window.lab.trial
    card.fields.lines["C time 0"].setFocus()
    # The form grows by a row at the first key, under the cursor.
    for key in "600\t0,2\t600\t":
        QTest.keyClick(QApplication.focusWidget(), Qt.Key_Tab if key == "\t" else key)
    assert "needs both its time and its value" in save(card)
    fill(card, C_value_1="0.4")
    assert "two samples at 600 s" in save(card)
    fill(card, C_time_1="1800")
    assert save(card) == "Saved."
    go_to(window, "Run")
    until(lambda: any(0.4 in y for _, y in curves(window.run.trend.plots["C"]).values() if y is not None))
    click_row(window.run.table, 1)
    until(lambda: "Trial 2" in curves(window.run.traces.plots["C"]))

    go_to(window, "Lab")
    fill(card, **{"C@1800": "0.45"})
    save(card)
    go_to(window, "Run")
    plot = window.run.traces.plots["C"]
    until(lambda: list(curves(plot).get("Trial 2", [[], []])[1]) == [0.2, 0.45])
    assert all(each.scatter.isVisible() and not each.curve.isVisible() for each in plot.curves)
    press(window.run, "Trend")
    ((_, drawn),) = curves(window.run.trend.plots["C"]).values()
    assert list(drawn) == [0.1, 0.3, 0.2, 0.45]


def test_typing_survives_what_another_program_tells_and_is_not_lost_on_closing(open_window, waiting_log):
    window = open_window(log=waiting_log)
    card = window.lab.trial
    fill(card, yield_="0,5")
    with Log.open(waiting_log) as log:
        tell(log, 2, {"colour": 7, "C@60": 0.01})
    until(lambda: card.fields.lines["colour"].text() == "7")
    click_row(window.lab.trials, 2)
    assert window.lab.trials.texts(1)[""] == "Not saved" and not card.fields.lines["yield"].text()
    fill(card, colour="dark")

    window.close()
    question = dialog(window, "Save what you have typed?")
    assert "Trial 2: yield = 0,5\nTrial 3: colour = dark" in shown_text(question)
    press(question, "Save")
    until(lambda: "is not a number" in card.message.text())
    assert window.isVisible() and logged(window, Log.awaiting) == [3]

    window.leave()
    until(window.isHidden)
    assert "Trial 3: colour = dark" in events(window, "unsaved")[0]
    again = open_window(log=waiting_log)
    assert again.lab.isVisible() and again.lab.trial.heading.text() == "Trial 3"
    again.close()
    assert not dialogs(again)
    until(again.isHidden)


def test_a_waiting_trial_is_excluded_with_a_reason_and_brought_back(open_window, waiting_log):
    window = open_window(log=waiting_log)
    press(window.lab, "Exclude…")
    question = dialog(window, "Exclude trial 2")
    type_into(question.findChild(QLineEdit), "<b>vial: dropped")
    press(question, "Exclude")
    until(lambda: enabled_controls(window) == ["Resume"])
    go_to(window, "Run")
    assert window.run.table.texts(1)["Note"] == "<b>vial: dropped"
    click_row(window.run.table, 1)
    press(window.run, "Include")
    until(lambda: window.run.table.texts(1)["Result"] == "○ Waiting")
    assert logged(window, Log.awaiting) == [2, 3]


def advise(path):
    trials = [TradeOffTrial(1, 2, 0.3), TradeOffTrial(2, 5.5, 0.5), TradeOffTrial(3, 3, 0.25, imported=True)]
    text = "A limit of <b>5</b> would give 0.05 mol more."
    cost = TradeOff("pale", "high", 4, [2, 4, 5.5], [0.3, 0.42, 0.5], [0.01, 0.02, 0.04], trials, text)
    with LogWriter.open(path) as log:
        advice = Advice(
            "bo",
            recommendation=Recommendation(1, Prediction(0.28, 0.01, None)),
            drift=Drift(-0.01, -0.015, -0.005, "The yield falls by 0.01 mol a trial."),
            trade_offs=[cost],
        )
        log.add_advice(advice, log.basis())


def test_the_result_shows_what_a_limit_costs_the_drift_and_the_context(open_window, waiting_log):
    advise(waiting_log)
    window = open_window(log=waiting_log)
    go_to(window, "Result")
    result = window.result.search
    result.plots.setCurrentWidget(result.trade_off)
    drawn = {name: [list(x), list(y)] for name, (x, y) in curves(result.trade_off.plot).items()}
    assert drawn == {
        "Best expected today": [[2, 4, 5.5], [0.3, 0.42, 0.5]],
        "Trials, each on its day": [[2, 5.5], [0.3, 0.5]],
        "Imported trials": [[3], [0.25]],
    }
    assert result.trade_off.band.edges[0].yData == pytest.approx([0.28, 0.38, 0.42])
    assert result.trade_off.plot.levels[0].value() == 4
    for text in ("<b>5</b>", "falls by 0.01", "assay = 95 %", "today, the model expects 0.28 ± 0.02 mol"):
        assert text in shown_text(result)
    assert "falls by" not in result.verdict.text()
    assert "%" not in result.believed.text()
    assert all(label.textFormat() == Qt.PlainText for label in result.findChildren(QLabel))

    go_to(window, "Lab")
    fill(window.lab.next, assay="91,5")
    press(window.lab, "Save the context")
    go_to(window, "Result")
    until(lambda: "assay = 91.5 %" in result.conditions.text())
    assert "today" not in result.believed.text() and "earlier one" in result.conditions.text()


def test_a_slice_shows_no_chance_where_none_is_known(open_window):
    study, plot = quick_study("heater"), SlicePlot()
    plot.setParent(open_window())
    for chance in (None, 0.99, None):
        along = Slice([0, 10, 20], [Prediction(value, 0.1, chance) for value in (3, 1, 2)])
        plot.draw(study, Explanation({"Td": 5}, {"Td": along}, {"Td": 1}), "Td", 1)
        shown = [plot.chance.item.scene(), plot.regions, any("kept" in s.name for s in plot.legend.styles)]
        assert [bool(each) for each in shown] == [bool(chance)] * 3


@pytest.mark.parametrize("text", [BY_HAND, OWN_DEVICE], ids=["manual", "own device"])
def test_the_forms_keep_a_lab_study_and_rename_its_results(open_window, tmp_path, text):
    window, path = open_window(), tmp_path / "lab.toml"
    path.write_text(text, encoding="utf-8")
    window.commands.files.open(path)
    until(window.setup.isVisible)
    for at in range(window.setup.sections.count()):
        window.setup.sections.setCurrentRow(at)
    assert window.session.draft.text == text and window.session.draft.error is None

    window.setup.show_form("Results and context")
    name = window.setup.form.editors["results.colour:name"]
    type_into(name, "tint")
    QTest.keyClick(name, Qt.Key_Return)
    window.setup.show_form("Search")
    QTest.qWait(1)
    type_into(window.setup.form.editors["search.pending"], "3")
    press(window.setup, "Save")
    until(lambda: not window.session.draft.modified)
    expected = tomllib.loads(text.replace("colour", "tint"))
    expected["search"]["pending"] = 3
    saved = path.read_text(encoding="utf-8")
    assert tomllib.loads(saved) == expected and "# of the lot" in saved


def test_a_manual_rig_is_run_from_the_lab_page(open_window, tmp_path):
    window = open_window(parse_study(BY_HAND, tmp_path, "hand.toml", {"search.budget": 2}))
    lab, card = window.lab, window.lab.trial
    assert window.banner.verdict.text() == "MANUAL RIG" and not window.commands.test_connection.isEnabled()
    press(window.controls, "Start")
    assert lab.isVisible() and "assay: enter it first" in lab.next.message.text() and window.session.idle

    for number, assay, go_on in ((1, "97,5", "Start"), (2, "92", "Resume")):
        fill(lab.next, assay=assay)
        press(lab.next, go_on)
        wait_until_idle(window)
        assert card.heading.text() == f"Trial {number}" and card.to_run.isVisible()
        press(card.to_run, "Copy")
        name, value, unit = QApplication.clipboard().text().splitlines()[0].split("\t")
        trial = logged(window, lambda log, number=number: log.trial(number))
        assert (name, float(value), unit) == ("heat", pytest.approx(trial.tuning["heat"], 1e-5), "°C")
        fill(card, yield_=f"0.{number}", colour="1")
        save(card)
    assert [trial.context for trial in logged(window, Log.trials)] == [{"assay": 97.5}, {"assay": 92}]
    press(lab.next, "Finish")
    wait_until_idle(window)
    assert window.result.isVisible() and window.session.snapshot.recommended == 2
    assert not dialogs(window) and not window.alarms.alarms and not window.session.entries.unsaved


def test_the_operator_s_step_waits_for_its_button(open_window):
    lab = {
        "experiment__prompt": PROMPT,
        "context__assay": {"range": [90, 100]},
        "results__colour": {"range": [0, 10]},
        "search__pending": 2,
    }
    window = open_window(quick_study("heater", **lab))
    card = window.lab.next
    go_to(window, "Lab")
    fill(card, assay="95")
    press(card, "Start")
    until(card.prompt.isVisible)
    assert card.prompt.text() == PROMPT and card.prompt.textFormat() == Qt.PlainText
    fill(card, assay="101")
    press(card, "Done: run the trial")
    assert "outside its range" in card.message.text()
    fill(card, assay="96")
    for widget in (card.fields.lines["assay"], card.proceed, window):
        QTest.keyClick(widget, Qt.Key_Return)
    assert window.session.step.trial == 1

    press(card, "Done: run the trial")
    assert until(lambda: window.session.step).trial == 2
    until(lambda: window.lab.trial.state.text() == "○ Waiting for colour")
    assert logged(window, lambda log: log.trial(1).context) == {"assay": 96}
    fill(window.lab.trial, colour="2")
    assert save(window.lab.trial) == "Saved." and window.session.step.trial == 2


def test_closing_at_the_operator_s_step_on_a_real_plant_asks_nothing(open_window, plc):
    window = open_window(jacket(plc.url, experiment__prompt=PROMPT))
    press(window, "Start")
    press(dialog(window, "Write to the rig?"), "Yes, write")
    until(window.lab.next.prompt.isVisible)
    window.close()
    assert not dialogs(window)
    until(window.isHidden)
    assert not plc.experiments and not logged(window, lambda log: log.unrestored)
