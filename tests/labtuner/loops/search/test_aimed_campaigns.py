"""Whole simulated campaigns under each aim, judged by a plain simulation of the tuning."""

import json

import numpy as np
import pytest
from command import labtuner
from loops import loop_study, true_peak, true_steps

from labtuner.campaign.repeat.simulation import Simulator, simulate_campaign
from labtuner.loops.search.planning import first_plan
from labtuner.loops.search.tuning_range import gentle_to_fast
from labtuner.search import choose

LAG = {"gain": 2, "lags_s": [40, 6], "dead_time_s": 5, "scan_s": 0.5}
TANK = {"gain": 0.01, "integrating": True, "lags_s": [3], "dead_time_s": 2, "scan_s": 0.5}
SURGE = {"loop__aim": "smooth", "loop__load": 10, "rig__initial__Kp": 4, "rig__initial__Ti": 150}


def campaign_and_advice(study):
    advices = []

    def advise(evidence, propose):
        advices.append(choose.advise(evidence, propose))
        return advices[-1]

    return simulate_campaign(study, advise), advices[-1]


def column(trials, name):
    return np.concatenate([trial.traces[0].columns[name] for trial in trials])


@pytest.mark.long
def test_a_limit_on_overshoot_is_judged_from_rest_and_without_the_noise(tmp_path):
    limit = 'constraints.top={expression="overshoot(SP, PV)", high=2}'
    log, sets = tmp_path / "loop.sqlite", [limit, "rig.options.scan_s=0.5", "loop.derivative=false"]
    run = labtuner("run", "loop", "--log", log, *(word for each in sets for word in ("--set", each)))
    assert run.returncode == 0 and "INFEASIBLE" not in run.stdout, run.stderr
    best = json.loads(labtuner("show", log, "--json").stdout)["recommended"]
    overshoot = true_steps(loop_study(LAG), best["tuning"]).overshoot_percent
    assert overshoot <= 2.1 and best["tuning"]["Kp"] / best["tuning"]["Ti"] > 4 * 0.5 / 120
    assert best["margins"]["top"] == pytest.approx(2 - overshoot, abs=0.4)
    validated = labtuner("validate", log, "--runs", 1, "--yes")
    assert validated.returncode == 0
    assert "judged on the loop's model, and no run measures it" in validated.stdout


@pytest.mark.long
def test_the_experiments_keep_a_stated_limit_and_stay_off_the_limits_of_op():
    limit = {"signal": "PV", "low": 49, "high": 55.3}
    study = loop_study(
        LAG, objective__minimize="iae(SP, PV)", constraints__top=limit, rig__initial__OP=8, rig__tags__Td=None
    )
    campaign = simulate_campaign(study)
    assert 2 < true_steps(study, campaign.recommended().tuning).overshoot_percent <= 6
    assert column(campaign.trials, "PV").min() > 49 and column(campaign.trials, "OP").min() > 0


def test_the_first_step_keeps_a_high_gain_from_throwing_op_to_its_limit():
    study = loop_study(TANK, rig__initial__Kp=12, rig__initial__Ti=150, rig__initial__OP=70)
    with Simulator(study).opened() as simulator:
        tuning = study.space.tuning_in(simulator.original)
        trial = simulator.run(1, tuning, plan=first_plan(study, tuning))
    assert 85 < column([trial], "OP").max() < 100


@pytest.mark.long
def test_a_surge_tank_is_tuned_in_bounded_time_well_within_its_band():
    study = loop_study(TANK, loop__swing=15, rig__noise__PV=0.1, **SURGE)
    campaign, advice = campaign_and_advice(study)
    assert 13.5 < 10 * true_steps(study, campaign.recommended().tuning).swing <= 15
    assert np.abs(column(campaign.trials, "PV") - 50).max() < 0.75 * study.loop.band
    assert (
        sum(each.traces[0].time_s[-1] for each in campaign.trials) < advice.loop.recommended.settling_time_s
    )
    offered = [true_steps(study, each.tuning) for each in gentle_to_fast(study, advice.loop)]
    assert len(offered) > 2 and all(10 * each.swing <= 15 for each in offered)
    assert all(np.diff([each.output_rate for each in offered]) > 0)


@pytest.mark.long
def test_a_swing_that_no_tuning_keeps_ends_the_search_with_the_reason():
    campaign, advice = campaign_and_advice(loop_study(TANK, loop__swing=0.2, **SURGE))
    assert [each.origin for each in campaign.trials] == ["present"] * 2 and advice.recommendation is None
    assert "keeps PV within 0.2 of SP" in advice.finished


@pytest.mark.long
@pytest.mark.parametrize("more", [{}, {"rig__tags__OP": None}], ids=["with OP", "without"])
def test_a_filter_is_tuned_within_the_noise_in_op(more):
    keys = {"rig__tags__Tf": {"address": 108, "type": "float32"}, "rig__initial__Tf": 4} | more
    study = loop_study(LAG, rig__noise__PV=0.3, loop__output_noise=1, **keys)
    campaign, advice = campaign_and_advice(study)
    best = campaign.recommended().tuning
    assert 0.3 < best["Tf"] < 3 and best["Td"] > 0 and 1.45 < true_peak(study, best) < 1.68
    assert advice.loop.model.dead_time_s == pytest.approx(5.25, abs=1.5)
