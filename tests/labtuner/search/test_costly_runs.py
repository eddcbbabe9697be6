"""`guided` with a controller whose runs are timed: one from a file, or a gray-box MPC."""

import pytest
from own_controllers import own_study
from vessel import GAIN, vessel

from labtuner.campaign.repeat.simulation import Simulator, simulate_campaign
from labtuner.controllers.isolated.pool import pool_for
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import study_path

PI = study_path("heater_own").with_name("heater_own_pi.py").read_text(encoding="utf-8")


def campaign(folder, code, **overrides):
    given = {"search__strategy": "auto", "search__budget": 2, "search__workers": 1, "experiment__steps": 150}
    study = own_study(folder, code, **given, **overrides)
    try:
        return simulate_campaign(study)
    finally:
        pool_for(study).close()


@pytest.mark.long
def test_one_trace_leads_to_a_better_tuning_with_which_the_controller_does_not_fail(tmp_path):
    fails_above = PI.replace("        error =", "        assert self.gain < 1.5\n        error =")
    # The search ends by its count of generations, however slow the computer.
    simulation = campaign(tmp_path, fails_above, search__proposal_s=1000)
    present, proposed = simulation.trials
    assert simulation.strategy == "guided"
    assert proposed.score.objective < present.score.objective
    assert proposed.score.objective == pytest.approx(proposed.prediction.objective, rel=0.2)
    assert any("the controller fails with some tunings: Mine.py, line" in note for note in simulation.notes)


def test_bo_stands_in_where_the_controller_cannot_run_in_the_time_given(tmp_path, monkeypatch):
    monkeypatch.setattr("labtuner.search.beliefs.twin_runs._LEAST_OVERRUN_S", 0.0)
    simulation = campaign(tmp_path, PI, search__proposal_s=1e-6)
    assert len(simulation.trials) == 2
    assert any("too slow to be run on the twin within search.proposal_s" in note for note in simulation.notes)


def test_a_gray_box_mpc_gets_its_fitted_constant_and_every_other_parameter_moves(tmp_path, monkeypatch):
    monkeypatch.setattr("labtuner.controllers.mpc.graybox._COSTLY_RUN", 0)
    parameters = {
        "gain": GAIN,
        "backoff": {"low": 0, "high": 0.1},
        "horizon": {"low": 2, "high": 12, "type": "integer"},
    }
    changes = {
        "controller": {"kind": "graybox_mpc", "model": "model.py", "minimize": "(T - 60)^2"},
        "constraints.hot": {"signal": "T", "high": 58},
        "search.proposal_s": 1000,
    }
    study = vessel(tmp_path, parameters, None, changes, gain=1.04)
    with Simulator(study).opened() as simulator:
        start = {"gain": 1.04, "backoff": 0.1, "move_weight": 0.01, "horizon": 2}
        first = simulator.run(1, {name: start[name] for name in study.space.names})
        tuning = choose.advise(Evidence(study.without_rig(), [first], 2), True).proposal.tuning
        second = simulator.run(2, tuning, replicates=5)
    assert first.score.margins["hot"] > 4
    assert 0 < second.score.margins["hot"] < 2
    assert tuning["gain"] == pytest.approx(0.8, abs=0.04)
    assert all(tuning[each.name] != start[each.name] for each in study.space.free)
