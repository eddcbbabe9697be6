"""Makes the manual's pictures of the window, from real campaigns.

python docs/maintainers/screenshots.py [SCENE...]
"""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from threading import Event, Thread

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
os.environ.setdefault("QT_FONT_DPI", "96")

import numpy as np
from labtuner.drivers.modbus.register_server import RegisterServer
from labtuner.gui.application import application, stopping_safely
from labtuner.gui.backend.draft import Draft
from labtuner.gui.backend.preferences import Preferences
from labtuner.gui.loop.result import LoopResult
from labtuner.gui.pages.guide.page import GuidePage
from labtuner.gui.pages.guide.recording import RecordingPage
from labtuner.gui.window import Window
from labtuner.sim.plc import simulated_tags
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QPushButton, QStatusBar, QWidget

from labtuner.study import load_study, parse_study

IMAGES = Path(__file__).parents[1] / "images"
_PATIENCE_S = 1800
_BY_HAND = """
format = 1
name = "Esterification, by hand"
rig.driver = "manual"
results.yield = { unit = "mol", range = [0, 0.8] }
results.colour = { unit = "APHA", range = [0, 100] }
context.assay = { unit = "%", range = [90, 100] }
parameters.temperature = { low = 60, high = 110, unit = "°C" }
parameters.dosing_time = { low = 10, high = 90, unit = "min" }
objective = { maximize = "yield", unit = "mol" }
constraints.pale = { signal = "colour", high = 40 }
search = { budget = 20, initial = 6 }
"""


def until(condition: Callable[[], object]) -> None:
    for _ in range(50 * _PATIENCE_S):
        if condition():
            return
        QTest.qWait(20)
    raise TimeoutError("the window never came to the state that is to be pictured")


def picture(window: Window, name: str) -> None:
    QTest.qWait(300)
    window.grab().save(str(IMAGES / f"{name}.png"))
    print(f"Wrote {IMAGES / name}.png")


def small_picture(window: Window, name: str, height: int) -> None:
    size = window.size()
    window.resize(940, height)
    QTest.qWait(700)
    picture(window, name)
    window.resize(size)


def press(within: QWidget, text: str) -> None:
    """As soon as there is such a button."""

    def found() -> list[QPushButton]:
        return [
            b
            for b in within.findChildren(QPushButton)
            if b.isVisible() and b.isEnabled() and b.text() == text
        ]

    until(found)
    found()[0].click()


def first_campaign(window: Window) -> None:
    """The steps of docs/first-campaign.md, against the PLC that it serves."""
    study, stop = load_study("loop", {"rig.speed": 20, "rig.byte_order": "CDAB"}), Event()
    Thread(target=RegisterServer(study, "modbus://127.0.0.1:5020").serve, args=(stop,), daemon=True).start()
    session = window.session
    window.show_page("Home")
    small_picture(window, "first-home", 480)
    window.commands.tune_loop.trigger()
    page = window.guides.currentWidget()
    assert isinstance(page, GuidePage) and page.address is not None
    page.address.address.setText("127.0.0.1:5020")
    page.form.editors["rig.speed"].setProperty("text", "20")
    press(page, "Connect")
    until(lambda: page.at)
    page.form.loops.kinds[0].setCurrentText("A temperature")
    press(page, "Next")
    assert page.tags is not None
    for name, register in zip(page.tags.fields, (30011, 40107, 30013, 40101, 40103, 40105), strict=False):
        page.tags.fields[name]["address"].setProperty("text", str(register))
    until(page.diagnosis.isVisible)
    small_picture(window, "first-tags", 540)
    press(page, "Accept")
    press(page, "Next")
    page.form.editors["loop.block"].setProperty("currentIndex", 1)
    press(page, "Next")
    page.form.editors["loop.step"].setProperty("text", "5")
    QTest.qWait(8000)
    small_picture(window, "first-movement", 520)
    press(page, "Next")
    page.form.editors["name"].setProperty("text", "TIC101")
    press(page, "Start")
    press(window, "Yes, write")
    until(
        lambda: session.idle or (session.live and session.live.trial == 2 and session.trend.value("SP") < 50)
    )
    small_picture(window, "first-run", 600)
    until(lambda: session.idle)
    window.show_page("Result")
    until(lambda: any(each.selected for each in window.result.findChildren(LoopResult)))
    small_picture(window, "first-result", 660)
    stop.set()


def recording(window: Window) -> None:
    loop, rows = simulated_tags(load_study("loop", {"rig.initial.Kp": 1.2, "rig.initial.Ti": 30})), []
    for second in range(500):
        loop.write({"SP": 55 if 40 <= second < 270 else 50})
        rows.append([second, *loop.read(["PV", "OP", "SP"]).values()])
        loop.advance(1)
    path = window.session.preferences.log_folder.with_name("march.csv")
    np.savetxt(path, rows, "%d,%.2f,%.2f,%.1f", header="Time (s),TIC101.PV,TIC101.OUT,TIC101.SP", comments="")
    window.commands.tune_recording.trigger()
    page = window.guides.currentWidget()
    assert isinstance(page, RecordingPage)
    page.file.open(path)
    until(page.next.isEnabled)
    small_picture(window, "first-recording", 420)


def setting_up(window: Window) -> None:
    window.commands.new.trigger()
    window.setup.show_form("Parameters")
    window.setup.form.editors["parameters.Ti.low"].setProperty("text", "600")
    picture(window, "window-setup")


def sticky_loop(window: Window) -> None:
    session, result = window.session, window.result.loop
    session.set_up(Draft.of(load_study("loop", {"rig.options.stiction": 1.5, "rig.noise.PV": 0.1})))
    window.commands.start.trigger()
    until(lambda: session.idle)
    window.show_page("Result")
    until(lambda: result.offered)
    result.slider.setValue(len(result.offered) // 5)
    picture(window, "window-loop")


def several_loops(window: Window) -> None:
    session = window.session
    study, stop = load_study("cascade", {"rig.speed": 1}), Event()
    Thread(target=RegisterServer(study, "modbus://127.0.0.1:5021").serve, args=(stop,), daemon=True).start()
    link = {"rig.driver": "tags", "rig.url": "modbus://127.0.0.1:5021", "rig.speed": 1, "rig.options": {}}
    session.set_up(Draft.of(load_study("cascade", link)))
    window.show_page("Guide")
    page = window.guides.currentWidget()
    assert isinstance(page, GuidePage)
    press(page, "Connect")
    until(lambda: page.at)
    for kind in page.form.loops.kinds:
        kind.setCurrentText("A temperature")
    QTest.qWait(8000)
    small_picture(window, "window-loops-guide", 500)
    session.set_up(Draft.load("column"))
    stop.set()
    window.commands.start.trigger()
    until(lambda: session.idle)
    window.show_page("Result")
    picture(window, "window-loops")


def reactor(window: Window) -> None:
    session = window.session
    session.set_up(Draft.load("cstr"))
    window.commands.start.trigger()
    until(lambda: session.live and session.live.trial == 7 and session.live.count > 24)
    picture(window, "window")
    window.commands.stop.trigger()
    until(lambda: session.idle)


def heater(window: Window) -> None:
    session, commands = window.session, window.commands
    session.set_up(Draft.of(load_study("heater", {"rig.speed": "max", "search.budget": 5})))
    commands.review.trigger()
    commands.start.trigger()
    for _ in range(3):
        until(lambda: session.review)
        window.run.review.approve.click()
    until(lambda: session.review)
    picture(window, "window-review")
    commands.review.trigger()
    window.run.review.approve.click()
    until(lambda: session.idle)

    assert session.snapshot is not None
    commands.begin("validate", runs=10, trial=session.snapshot.recommended)
    until(lambda: session.idle)
    QTest.qWait(2000)  # The log is read once more, and the plan is then worked out anew.
    until(lambda: "prove" in window.result.search.plan.text())
    picture(window, "window-result")
    window.set_appearance("dark")
    window.show_page("Model")
    until(lambda: window.model.explanation)
    picture(window, "window-model")


def lab(window: Window) -> None:
    session, page = window.session, window.lab
    window.set_appearance("light")
    session.set_up(Draft.of(parse_study(_BY_HAND, Path(), "by_hand.toml")))
    window.show_page("Lab")
    QTest.keyClicks(page.next.fields.lines["assay"], "97.5")
    for results in (("0.41", "22"), ("0.56", "63"), ("0.48", "31"), ("0.52", "")):
        window.commands.start.trigger()
        until(lambda: session.idle)
        for name, text in zip(("yield", "colour"), results, strict=True):
            QTest.keyClicks(page.trial.fields.lines[name], text)
        press(page, "Save")
        until(lambda: not session.entries.unsaved)
    small_picture(window, "window-lab", 520)


def main() -> None:
    IMAGES.mkdir(exist_ok=True)
    qt = application()
    font = qt.font()
    font.setPointSize(9)
    qt.setFont(font)
    with tempfile.TemporaryDirectory() as folder:
        window = Window(Preferences(Path(folder)), Draft.load("cstr"))
        window.set_appearance("light")
        window.findChild(QStatusBar).hide()  # It would show the temporary folder.
        window.resize(1366, 720)
        window.show()
        with stopping_safely(window):
            for scene in (
                first_campaign,
                recording,
                setting_up,
                sticky_loop,
                several_loops,
                reactor,
                heater,
                lab,
            ):
                if scene.__name__ in sys.argv[1:] or not sys.argv[1:]:
                    scene(window)


if __name__ == "__main__":
    main()
