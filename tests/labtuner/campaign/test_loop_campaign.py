"""A study with [loop] goes through the same campaign, log, safety rules, exports and links as any other."""

import json
import re
import shutil
from base64 import b64decode
from threading import Event, Thread

import numpy as np
import pytest
from command import labtuner
from labtuner.drivers.zeromq.server import ZmqServer
from loops import loop_study, true_peak
from studies import ScriptedOperator, finishes

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.operator import Samples
from labtuner.errors import StudyError
from labtuner.files.exports import export
from labtuner.log import Log
from labtuner.loops.search.tuning_range import PEAKS, gentle_to_fast
from labtuner.records import State
from labtuner.rig import make_rig
from labtuner.summary import summarise

FOUND = {"Kp": 0.5, "Ti": 120, "Td": 0, "SP": 50}
MANUAL = {"rig__mode": "auto", "rig__initial__auto": 0, "rig__tags__auto": {"address": 1, "table": "coil"}}


def run(study, path, react=lambda campaign, update: None):
    operator = ScriptedOperator(react=lambda update: react(campaign, update))
    with Campaign.create(study, path, operator) as campaign:
        campaign.run()
        return campaign.outcome, summarise(campaign.log), campaign.log.trials(traces=True)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("loop") / "loop.sqlite"
    return path, *run(loop_study(), path)


def test_it_stops_early_says_so_and_leaves_the_plant_as_found(finished):
    path, outcome, summary, trials = finished
    assert (summary.state, summary.plant) == (State.FINISHED, "restored")
    assert "unlikely to gain 5%" in outcome
    assert len(trials) < summary.budget
    with Log.open(path) as log:
        writes = log.writes()
    assert {write.name for write in writes if write.trial == 1} == {"SP"}
    assert {write.name: write.value for write in writes} == FOUND


def test_tunings_from_gentle_to_fast_keep_their_peaks_the_bounds_and_a_trial_that_was_asked_for(finished):
    report, study = finished[2].loop, loop_study()
    offered = gentle_to_fast(study, report, tried=[1])
    designed = [each for each in offered if each.trial != 1]

    assert offered[0] == report.present and report.recommended in offered
    assert [true_peak(study, each.tuning) for each in designed] == pytest.approx(PEAKS, rel=0.03)
    bounded = gentle_to_fast(
        loop_study(parameters__Kp={"low": 0.1, "high": 1}, loop__derivative=False), report
    )
    assert all(each.tuning["Kp"] <= 1 and not each.tuning["Td"] for each in bounded if not each.trial)
    assert len(bounded) > 2


def test_the_report_has_the_fit_the_robustness_sp_with_pv_and_the_values_to_sign(finished, tmp_path):
    path, _, summary, _ = finished
    with Log.open(path) as log:
        export(log, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    figures = [b64decode(each).decode() for each in re.findall(r'base64,([^"]*)', page)]

    assert ["other models that fit" in each for each in figures].count(True) == 1
    assert "set-point SP" in figures[-1] and figures[-1].count('id="axes_') == 2
    assert summary.loop.fit.error == pytest.approx(0.03, rel=0.3), "the simulated sensor's noise"
    assert "<h3>From gentle to fast" in page
    sign_off = page[page.index("<h2>Sign-off") : page.index("<h2>Study")]
    assert (
        f"Kp = {summary.recommended.tuning['Kp']:g} OP/PV" in sign_off and "Approved for use by" in sign_off
    )


def test_show_gives_the_model_and_the_margins_and_another_robustness_is_not_yet_run(finished):
    path, _, summary, _ = finished
    assert summary.loop.model.gain == pytest.approx(2, rel=0.03)
    assert summary.loop.recommended.peak == pytest.approx(
        true_peak(loop_study(), summary.recommended.tuning), abs=0.03
    )
    loop = json.loads(labtuner("show", path, "--json", "--robustness", 1.3).stdout)["loop"]
    assert loop["present"]["gain_margin"] > 8
    assert loop["present"]["phase_margin_deg"] > 90
    assert loop["findings"] == []
    assert loop["untried"]["trial"] is None
    assert true_peak(loop_study(), loop["untried"]["tuning"]) == pytest.approx(1.3, abs=0.03)


def test_validate_repeats_the_plan_and_apply_and_the_exports_work(finished, tmp_path):
    path, _, summary, trials = finished
    shutil.copy(path, tmp_path / "copy.sqlite")
    with Campaign.open(tmp_path / "copy.sqlite", ScriptedOperator()) as campaign:
        number = campaign.validate(1)
        campaign.apply()
        assert campaign.log.trials()[-1].plan == trials[number - 1].plan is not None
        assert campaign.log.applied == summary.recommended.trial
        for name in ("a.json", "a.xlsx", "a.mat", "a"):
            export(campaign.log, tmp_path / name)
            assert (tmp_path / name).exists()


def test_an_experiment_that_was_stopped_is_resumed_with_its_plan(tmp_path):
    def stop_in_the_second(campaign, update):
        if isinstance(update, Samples) and update.trial == 2:
            campaign.stop()

    _, _, before = run(loop_study(rig__speed=500), tmp_path / "a.sqlite", stop_in_the_second)
    assert before[1].status == "interrupted"
    operator = ScriptedOperator(react=lambda update: finishes(update, 2) and campaign.pause())
    with Campaign.open(tmp_path / "a.sqlite", operator) as campaign:
        campaign.run()
        again = campaign.log.trial(2)
    assert (again.status, again.plan) == ("completed", before[1].plan)
    assert again.traces[0].time_s[-1] == pytest.approx(sum(again.plan.holds_s), rel=0.02)


def test_the_band_lies_about_the_set_point_that_was_found(tmp_path):
    study = loop_study(rig__initial__SP=300, rig__options__load_steps=[[5, 55]], search__budget=1)
    _, summary, (trial,) = run(study, tmp_path / "a.sqlite")
    assert "outside its trip limits 288 to 312" in trial.trip
    assert np.all(trial.traces[0].columns["PV"][:-1] <= 312)
    assert summary.plant == "restored"


def test_a_loop_in_manual_is_offered_a_bump_test_whose_tuning_is_not_yet_run(tmp_path):
    holding = {"rig__tags__OP": {"address": 108, "type": "float32"}}
    outcome, summary, _ = run(loop_study(**MANUAL, **holding), tmp_path / "a.sqlite")
    assert summary.state == State.PAUSED
    assert "--set loop.bump=5" in outcome
    with Campaign.open(tmp_path / "a.sqlite", ScriptedOperator()) as campaign:
        campaign.revise({"loop.bump": 4})
        campaign.run()
        summary, (trial,) = summarise(campaign.log), campaign.log.trials(traces=True)
    assert set(trial.traces[0].columns["OP"]) == {36, 40, 44}
    assert summary.recommended is None and not summary.fault
    assert 1.3 < true_peak(loop_study(), summary.loop.untried.tuning) < 1.65


def test_over_zeromq_it_gives_the_same_trials(finished, tmp_path):
    study, stop = loop_study(), Event()
    server = ZmqServer(study, make_rig(study), "zmq://127.0.0.1:0")
    thread = Thread(target=server.serve, args=(stop,))
    thread.start()
    try:
        remote = loop_study(rig__driver="zmq", rig__url=server.url, safety__watchdog_s=30, search__budget=2)
        _, _, trials = run(remote, tmp_path / "a.sqlite")
    finally:
        stop.set()
        thread.join()
    assert [(each.tuning, each.score) for each in trials] == [
        (each.tuning, each.score) for each in finished[3][:2]
    ]


def test_the_handshake_refuses_in_plain_words(tmp_path):
    study = loop_study(rig__driver="handshake", rig__url="modbus://127.0.0.1:5020")
    with pytest.raises(StudyError, match="only an experiment that is fixed beforehand"):
        Campaign.create(study, tmp_path / "a.sqlite", ScriptedOperator())
