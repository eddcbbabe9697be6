import gc
import shutil

import numpy as np
import pytest
from labtuner.gui.backend.draft import Draft
from labtuner.gui.backend.preferences import Preferences
from labtuner.gui.window import Window
from modbus_bench import ForeignPlc
from PyQt5.QtCore import QCoreApplication, QEvent
from studies import QUICK, ScriptedOperator, finishes
from window_bench import wait_until_idle
from window_lab import OWN_DEVICE

from labtuner.campaign.campaign import Campaign
from labtuner.lab.entries import give_context, scored, tell
from labtuner.log import LogWriter
from labtuner.records import Advice, Prediction, Proposal, Recommendation, State, Trace
from labtuner.study import load_study, parse_study


@pytest.fixture
def open_window(qtbot, tmp_path):
    """Opens a window on a study, a log, or the default example. Its settings and logs go to tmp_path."""
    windows = []

    def open_one(study=None, log=None):
        window = Window(Preferences(tmp_path), Draft.of(study) if study else Draft.load("cstr"))
        windows.append(window)
        window.resize(1366, 700)
        window.show()
        window.activateWindow()
        qtbot.wait(1)
        if log:
            window.commands.files.open(log)
            wait_until_idle(window)
        return window

    # As in the application: Qt's objects must not be collected by another thread.
    gc.disable()
    yield open_one
    for window in windows:
        # The test's PLC may be gone by now, and the campaign would try to restore it for ten minutes.
        window.session.give_up()
        window.shut_down()
        window.hide()
        window.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.DeferredDelete)
    windows.clear()
    gc.collect()
    gc.enable()


@pytest.fixture
def plc():
    with ForeignPlc() as running:
        yield running


@pytest.fixture(scope="session")
def _finished_log(tmp_path_factory):
    path = tmp_path_factory.mktemp("window") / "heater.sqlite"
    marked_up = {"name": "<b>Loop</b> & co", "objective.unit": "<i>K s"}
    study = load_study("heater", QUICK | marked_up | {"search.budget": 4})
    operator = ScriptedOperator(react=lambda update: finishes(update, 4) and campaign.pause())
    with Campaign.create(study, path, operator) as campaign:
        campaign.queue({"Kp": 0.8, "Ti": 120.0, "Td": 0.0})
        campaign.queue({"Kp": 2.0, "Ti": 120.0, "Td": 0.0})
        campaign.queue({"Kp": 15.0, "Ti": 6.0, "Td": 0.0})
        campaign.queue({"Kp": 0.3, "Ti": 400.0, "Td": 0.0})
        campaign.run()
        # These tests are about showing a recommendation, so it is given here, which spares loading
        # TensorFlow.
        expected = Prediction(campaign.log.trial(2).score.objective, 10.0, 0.99)
        campaign.log.add_advice(
            Advice("bo", recommendation=Recommendation(2, expected)), campaign.log.basis()
        )
        campaign.run()
    return path


@pytest.fixture
def finished_log(_finished_log, tmp_path):
    """The heater under a sluggish, a good, an oscillating and a very sluggish PI."""
    return shutil.copy(_finished_log, tmp_path / "heater.sqlite")


@pytest.fixture
def waiting_log(tmp_path):
    """Trial 1 has its results, and trials 2 and 3 wait for theirs."""
    path, time_s = tmp_path / "pilot.sqlite", 60.0 * np.arange(61)
    with LogWriter.create(path, parse_study(OWN_DEVICE, tmp_path, "pilot.toml", {"search.budget": 5})) as log:
        give_context(log, {"assay": 95})
        for number, heat in enumerate((50, 60, 70), 1):
            log.begin_trial(number, Proposal({"heat": heat, "solvent": 1}), "search")
            columns = {"T": heat - 25 * np.exp(-time_s / 600), "C": np.full(61, np.nan)}
            log.add_trace(number, 1, Trace(time_s, columns))
            log.finish_trial(number, *scored(log, number, ""))
        tell(log, 1, {"yield": 0.3, "colour": 2, "C@1200": 0.1, "C@3600": 0.3})
        log.set_state(State.WAITING)
    return path
