import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from guided_loops import DEAD_S, loop_study, response, switching

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.records import Trace
from labtuner.study import load_study
from labtuner.twin.black_box.learning import BlackBoxLearner
from labtuner.twin.estimation.learning import learn
from labtuner.twin.runs import PriorKnowledge, Run, SignalLayout

UNSTATED = np.array([np.nan])


def known(steps=100, noise=UNSTATED):
    return PriorKnowledge(steps, noise, np.zeros(1), np.array([100.0, 100.0]))


def run_of(powers, **options):
    return Run(powers[:, None], response(powers, **options)[:, None])


def twin_of(runs, memo=None, **options):
    return learn(BlackBoxLearner(known(**options), np.random.default_rng(0)), runs, memo)


def error_on(twin, run):
    return np.sqrt(np.mean((twin.ensemble.replay(run)[0] - run.outputs)[1:] ** 2))


def test_lag_dead_time_and_noise_are_learnt_from_two_noisy_runs():
    twin = twin_of([run_of(switching(seed, 101), noise=0.3, seed=seed) for seed in (1, 2)])
    model = twin.ensemble.fit.model
    assert error_on(twin, run_of(switching(3, 101))) < 0.2
    assert model.parts().delays[0] / model.step == pytest.approx(DEAD_S, abs=0.7)
    assert twin.ensemble.sensor_noise[0] == pytest.approx(0.3, rel=0.25)


def test_a_plant_whose_gain_falls_with_its_level_is_learnt():
    def tank(seed):
        inflow, level = switching(seed, 101), [2.0]
        for each in inflow[:-1]:
            level.append(level[-1] + 0.01 * each - 0.2 * np.sqrt(level[-1]))
        return Run(inflow[:, None], np.array(level)[:, None])

    unseen = tank(9)
    assert error_on(twin_of([tank(seed) for seed in range(4)]), unseen) < 0.01 * np.ptp(unseen.outputs)


def test_runs_that_start_from_different_states_are_predicted_from_their_first_sample():
    runs = [run_of(switching(seed, 101), offset=offset) for seed, offset in enumerate((0, 8, 3))]
    assert error_on(twin_of(runs), run_of(switching(7, 101), offset=12)) < 0.3


@pytest.mark.long
def test_a_random_start_is_not_mistaken_for_the_cause_of_curvature():
    study = load_study("tanks", {"search.seed": 1000})
    layout, memo, runs = SignalLayout(study, {"pump": (0, 100)}), None, []
    with Simulator(study).opened() as simulator:
        for number, gain in enumerate((1.0, 3.0, 6.8, 4.7), 1):
            trial = simulator.run(number, {"Kp": gain, "Ki": gain / 150, "anti_windup": 0.0})
            runs += map(layout.experiment, trial.traces)
            twin = learn(BlackBoxLearner(layout.known({}), np.random.default_rng(number)), runs, memo)
            memo = twin.memo
    # The level sensor's noise is 0.05 cm.
    assert twin.unseen_errors[-1].max() < 0.2


def first_order_run(seed, pole, load_sd=0.0, feedback=0.0):
    """y+ = pole y + 0.1 u + a load that wanders, under steps in u and proportional feedback."""
    random, steps = np.random.default_rng(seed), (switching(seed, 101) - 50) / 10
    loads, noise = np.cumsum(random.normal(0, load_sd, 101)), random.normal(0, 0.02, 101)
    true, inputs = [0.0], []
    for k in range(101):
        inputs.append(steps[k] - feedback * (true[k] + noise[k]))
        true.append(pole * true[k] + 0.1 * inputs[k] + loads[k])
    return Run(np.array(inputs)[:, None], (true[:-1] + noise)[:, None])


@pytest.mark.parametrize(
    ("pole", "load_sd", "feedback"), [(0.9, 0.02, 0.0), (1.0, 0.01, 2.0), (1.15, 0.01, 4.0)]
)
def test_a_drifting_an_integrating_and_an_unstable_plant_are_learnt(pole, load_sd, feedback):
    twin = twin_of([first_order_run(seed, pole, load_sd, feedback) for seed in range(3)])
    fit = twin.ensemble.fit
    slopes = fit.filtered.path.transitions[:, : fit.model.states, : fit.model.states].mean(axis=0)
    assert np.abs(np.linalg.eigvals(slopes)).max() == pytest.approx(pole, abs=0.04)
    # Its members stay under the feedback that holds the plant.
    plants = twin.ensemble.plants(
        twin.ensemble.draw(8, 100, 1, np.random.default_rng(0)), np.arange(8), np.zeros((8, 2))
    )
    for _ in range(100):
        plants.advance(-4.0 * plants.outputs())
    assert np.abs(plants.outputs()).max() < 2.0


def test_a_refit_that_finds_the_plant_unstable_is_not_rolled_back_for_running_away_without_feedback():
    stable = [first_order_run(0, 0.9, 0.01, 4.0)]
    unstable = [first_order_run(seed, 1.15, 0.01, 4.0) for seed in (1, 2, 3)]
    twin = twin_of(stable + unstable, twin_of(stable).memo)
    assert not twin.notes
    assert twin.ensemble.fit.filtered.growths()[-1].max() > 5


def test_a_plant_without_disturbances_gets_none():
    twin = twin_of([run_of(switching(seed, 101), noise=0.3, seed=seed) for seed in (1, 2, 3)])
    members = twin.ensemble.draw(8, 100, 1, np.random.default_rng(0))
    assert np.abs((members.white[..., :1] + members.drifts) * twin.ensemble.fit.model.scale[0]).max() < 0.01


def test_doubt_is_larger_for_inputs_unlike_those_seen():
    gentle = np.full(101, 10.0)
    twin = twin_of([run_of(gentle, noise=0.1)])
    near, far = (twin.ensemble.replay(run_of(each))[1].mean() for each in (gentle, switching(1, 101, 5)))
    assert far > 3 * near


def test_a_surprise_widens_what_the_data_decided_but_nothing_beyond_its_prior():
    ensemble = twin_of([run_of(np.full(101, 10.0), noise=0.1)]).ensemble

    def spread(widening):
        members = replace(ensemble, widening=widening).draw(4000, 1, 1, np.random.default_rng(0))
        return members.coefficients.std(axis=0) / ensemble.estimate.prior_sd

    assert (spread(4.0) / spread(1.0)).max() > 3
    assert spread(4.0).max() < 1.1


def test_the_reported_error_is_from_before_a_run_was_learnt():
    runs = [run_of(switching(seed, 101)) for seed in (1, 2)]
    twin = twin_of(runs)
    warmer = run_of(switching(3, 101))
    warmer.outputs[1:] += 5.0
    later = twin_of([*runs, warmer], json.loads(json.dumps(twin.memo)))
    assert twin.unseen_errors[-1, 0] < 0.1
    assert later.unseen_errors[-1, 0] == pytest.approx(5.0, abs=0.2)


@pytest.mark.parametrize("damage", [{"model": {"outputs": 1}}, {"seen": [1]}, {"tests": "none"}])
def test_a_damaged_memo_is_ignored(damage):
    runs = [run_of(switching(1, 101))]
    assert error_on(twin_of(runs, twin_of(runs).memo | damage), run_of(switching(2, 101))) < 0.2


def test_a_recording_with_its_own_sample_time_and_gaps_teaches_the_twin():
    powers = switching(5, 900, hold=21)
    values = response(powers, noise=0.05)
    values[300:306] = np.nan
    kept = np.r_[0:500:3, 600:900:3]
    layout = SignalLayout(loop_study(), {"OP": (0, 100)})
    pieces = layout.pieces([Trace(5000.0 + kept, {"OP": powers[kept], "PV": values[kept]})], most=8)
    twin = learn(BlackBoxLearner(layout.known({}), np.random.default_rng(0)), pieces)
    step = np.r_[np.full(150, 50.0), np.full(60, 80.0)]
    predicted = twin.ensemble.replay(run_of(step, resting=50.0))[0][:, 0]
    assert len(pieces) == 8
    assert np.abs(predicted - response(step, resting=50.0))[140:].max() < 1.0


def test_a_long_experiment_is_fitted_on_a_coarser_grid_with_its_inputs_averaged():
    study = loop_study(experiment={"sample_time_s": 1, "steps": 4000, "setpoints": {"SP": [[0, 45]]}})
    time_s = np.arange(4001.0)
    run = SignalLayout(study, {"OP": (0, 100)}).experiment(Trace(time_s, {"OP": time_s % 2, "PV": time_s}))
    np.testing.assert_allclose(run.inputs[:-1, 0], 0.5)
    np.testing.assert_allclose(run.outputs[:, 0], time_s[::2])


def test_a_real_board_is_predicted_within_two_kelvin(shared_data):
    benchmark = runpy.run_path(str(Path(__file__).parents[4] / "benchmarks" / "twin_tclab.py"))
    assert np.mean(benchmark["unseen_errors"](shared_data / "tclab", seed=0)) < 2.0
