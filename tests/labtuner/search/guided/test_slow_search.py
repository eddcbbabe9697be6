"""`guided` with a controller from a file, which the twin runs one tuning at a time."""

from types import SimpleNamespace

import pytest
from own_controllers import own_study

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.controllers.isolated.pool import pool_for
from labtuner.search.guided.effort import effort_for
from labtuner.search.guided.slow_twin import ProposalTime, SlowTwin
from labtuner.study import load_study, study_path

PI = study_path("heater_own").with_name("heater_own_pi.py").read_text(encoding="utf-8")


def campaign(folder, code, **overrides):
    given = {"search__strategy": "auto", "search__budget": 2, "search__workers": 1, "experiment__steps": 150}
    study = own_study(folder, code, **given, **overrides)
    try:
        return simulate_campaign(study)
    finally:
        pool_for(study).close()


@pytest.mark.long
def test_one_trace_leads_to_a_better_tuning_with_which_the_controller_does_not_fail(tmp_path, monkeypatch):
    fails_above = PI.replace("        error =", "        assert self.gain < 1.5\n        error =")
    # The search ends by its count of tunings, however slow the computer. Timing would also size its batches.
    monkeypatch.setattr("labtuner.search.guided.slow_search._LEAST_BATCH_S", 1000)
    simulation = campaign(tmp_path, fails_above, search__proposal_s=1000)
    present, proposed = simulation.trials
    assert simulation.strategy == "guided"
    assert proposed.score.objective < present.score.objective
    assert proposed.score.objective == pytest.approx(proposed.prediction.objective, rel=0.2)
    assert any("the controller fails with some tunings: Mine.py, line" in note for note in simulation.notes)


def test_bo_stands_in_where_the_controller_cannot_run_in_the_time_given(tmp_path, monkeypatch):
    monkeypatch.setattr("labtuner.search.guided.slow_twin._LEAST_OVERRUN_S", 0.0)
    simulation = campaign(tmp_path, PI, search__proposal_s=1e-6)
    assert len(simulation.trials) == 2
    assert any("too slow to be run on the twin within search.proposal_s" in note for note in simulation.notes)


@pytest.mark.parametrize(("stated_s", "run_s", "runs"), [(None, 1.0, 16), (None, 4.0, 4), (9, 1.0, 2)])
def test_the_last_recommendation_gets_enough_runs_to_judge_a_risk_unless_time_is_short(stated_s, run_s, runs):
    study = load_study("cstr_noisy", {"search.proposal_s": stated_s})
    slow = SlowTwin(SimpleNamespace(study=study, time_s=None), ProposalTime(study, None), 0, run_s)
    assert slow.effort(effort_for(study, False, True, 5), True, True).runs_to_recommend == runs
