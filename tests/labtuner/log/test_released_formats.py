"""A log of each released format, which every later release must open whole. Never regenerate these files."""

import csv
import json
import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from studies import ScriptedOperator

import labtuner
from labtuner.campaign.campaign import Campaign
from labtuner.controller import begin, make_controller
from labtuner.log import Log, LogWriter
from labtuner.log.json_records import to_json
from labtuner.search import choose
from labtuner.study import load_study

RELEASED = Path(__file__).with_name("released_4afc125")
# By log: the figures of that release's `show --json`. Its sentences, which may be reworded, are left out.
SHOWN = json.loads((RELEASED / "shown.json").read_text(encoding="utf-8"))
# By log, as that release read them: the samples of each trace, the events and the writes.
HELD = {
    "bo": ([41] * 4, 4, 40),
    "guided": ([21] * 3, 3, 51),
    "guided_graybox": ([13] * 2, 3, 28),
    "learnt": ([21] * 3, 2, 15),
    "loop": ([1227, 3100], 2, 16),
    "paper": ([41] * 4, 5, 40),
    "random": ([41] * 4, 5, 40),
}


@pytest.fixture
def format_1(tmp_path):
    return Path(shutil.copy(Path(__file__).with_name("format_1.sqlite"), tmp_path))


def test_format_1_opens_whole(format_1):
    with Log.open(format_1) as log:
        trials = log.trials(traces=True)
        assert [(trial.status, trial.origin, len(trial.traces)) for trial in trials] == [
            ("completed", "present", 2),
            ("completed", "search", 2),
            ("tripped", "operator", 1),
            ("completed", "search", 2),
            ("completed", "validation", 2),
        ]
        assert sum(len(trace) for trial in trials for trace in trial.traces) == 174
        last = {name: column[20] for name, column in trials[0].traces[0].columns.items()}
        assert last == {"PV": 31.21588231519555, "SP": 45.0, "OP": 16.074460802057217}
        assert (trials[1].excluded, trials[2].note, trials[4].repeats) == (
            True,
            "Überschwingen, on purpose",
            4,
        )
        assert len(trials[3].prediction.trace["PV"]) == 21
        ((source, recording),) = log.recordings()
        assert (source, math.isnan(recording.columns["PV"][1])) == ("trend.csv", True)
        assert (len(log.events()), len(log.writes()), len(log.evidence().rejected)) == (13, 63, 1)
        assert (log.study.search.budget, log.applied, log.versions()["trieste"]) == (4, 4, "4.6.1")

    summary = labtuner.show(format_1)
    assert (summary.state, summary.trials, summary.validation.runs) == ("finished", 5, 2)
    assert summary.recommended.tuning == {"Kp": 2.2047367099642416, "Ti": 76, "anti_windup": "clamp"}
    assert summary.original == {"Kp": 0.5, "Ti": 200, "anti_windup": "clamp", "SP": 20}


def test_format_1_resumes_and_exports(format_1, tmp_path):
    assert labtuner.resume(format_1, overrides={"search.budget": 5}, quiet=True).trials == 6
    labtuner.export(format_1, tmp_path / "out")
    with (tmp_path / "out" / "trials.csv").open(encoding="utf-8-sig") as table:
        rows = list(csv.DictReader(table))
    assert [row["trial"] for row in rows] == list("123456")
    assert float(rows[0]["objective"]) == pytest.approx(3652.7, abs=0.05)


def test_a_gray_box_log_from_before_adapted_defaults_keeps_its_controller(tmp_path):
    left_out = {"parameters.backoff": None, "parameters.horizon": None}
    study = load_study("cstr_graybox", left_out | {"objective.maximize": "final(c_B)"})
    LogWriter.create(tmp_path / "log.sqlite", study).close()

    def controller():
        with Log.open(tmp_path / "log.sqlite") as log:
            mpc = make_controller(log.study)
        return mpc.finds_backoff, mpc.goal.whole_run, mpc.goal.horizon.low

    assert controller() == (True, True, 12)
    with closing(sqlite3.connect(tmp_path / "log.sqlite")) as database, database:
        database.execute("DELETE FROM facts")
    assert controller() == (False, False, 10)


@pytest.fixture(params=HELD)
def released(request, tmp_path, monkeypatch):
    """A copy of a log of release 4afc125, whose study looks for its files in the current folder."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(load_study("cstr_graybox").folder / "cstr_graybox_model.py", tmp_path)
    return Path(shutil.copy(RELEASED / f"{request.param}.sqlite", tmp_path))


def cut_to(found, expected):
    """`found` without the keys that were added after `expected` was written."""
    if isinstance(found, dict) and isinstance(expected, dict):
        return {key: cut_to(value, expected[key]) for key, value in found.items() if key in expected}
    return found


def test_a_released_log_opens_whole_and_shows_the_same_figures(released):
    with Log.open(released) as log:
        samples = [len(trace) for trial in log.trials(traces=True) for trace in trial.traces]
        assert (samples, len(log.events()), len(log.writes())) == HELD[released.stem]
    shown = json.loads(to_json(labtuner.show(released)))
    assert cut_to(shown, SHOWN[released.stem]) == SHOWN[released.stem]


def test_a_released_log_exports(released, tmp_path):
    shown = SHOWN[released.stem]
    labtuner.export(released, tmp_path / "out")
    with (tmp_path / "out" / "trials.csv").open(encoding="utf-8-sig") as table:
        objectives = [float(row["objective"]) for row in csv.DictReader(table)]
    assert len(objectives) == shown["trials"]
    assert objectives[shown["recommended"]["trial"] - 1] == pytest.approx(shown["recommended"]["objective"])
    labtuner.export(released, tmp_path / "out.json")
    assert len(json.loads((tmp_path / "out.json").read_text(encoding="utf-8"))["trials"]) == shown["trials"]


@pytest.mark.parametrize("released", ["learnt"], indirect=True)
@pytest.mark.parametrize("number", [2, 3])
def test_a_released_learnt_model_gives_the_inputs_that_it_gave_then(released, number):
    with Log.open(released) as log:
        trial, controller = log.trial(number), make_controller(log.study)
    logged = trial.traces[0].columns
    begin(controller, trial.tuning, trial.model)
    feeds = [
        controller.step({name: logged[name][step] for name in ("c_B", "T_R")})["F"] for step in range(20)
    ]
    # A ten-thousandth of the feed's range, which leaves room for another solver of the same problem.
    np.testing.assert_allclose(feeds, logged["F"][:20], atol=0.003)


def with_one_more_trial(released):
    return {"search.budget": SHOWN[released.stem]["budget"] + 1}


def test_the_search_goes_on_from_a_released_log_and_its_memo(released):
    with Campaign.open(released, ScriptedOperator()) as campaign:
        campaign.revise(with_one_more_trial(released))
        evidence = campaign.log.evidence()
    advice = choose.advise(evidence, True)
    assert advice.strategy == SHOWN[released.stem]["strategy"]
    assert not evidence.study.space.problem(advice.proposal.tuning)
    assert advice.proposal.tuning.keys() == evidence.trials[-1].tuning.keys()
    assert (advice.proposal.model is not None) == (released.stem == "learnt")


@pytest.mark.long
def test_a_released_log_resumes_for_one_more_trial(released):
    shown = SHOWN[released.stem]
    summary = labtuner.resume(released, overrides=with_one_more_trial(released), yes=True, quiet=True)
    assert (summary.state, summary.plant, summary.strategy) == ("finished", "restored", shown["strategy"])
    assert summary.trials == shown["trials"] + 1
    assert summary.recommended is not None
