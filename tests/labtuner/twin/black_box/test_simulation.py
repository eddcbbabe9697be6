from dataclasses import replace

import numpy as np
import pytest
from guided_loops import Lag, loop_study, trial_of

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.controller import make_controller
from labtuner.records import Trace
from labtuner.strategy import Evidence
from labtuner.study import load_study
from labtuner.twin.black_box.simulation import TwinSimulation


@pytest.mark.parametrize(("samples", "learnt"), [(60, 57), (81, 81)])
def test_only_a_run_that_was_cut_short_loses_the_samples_in_which_it_ran_away(samples, learnt):
    study = loop_study()
    trial = trial_of(study, 1, {"Kp": 2.0, "Ti": 30.0}, Lag(noise=0.05))
    columns = {name: values[:samples].copy() for name, values in trial.traces[0].columns.items()}
    columns["PV"][-3:] = 95, 130, 200
    trial = replace(trial, traces=[Trace(np.arange(float(samples)), columns)])
    twin = TwinSimulation(Evidence(study, [trial], 2), make_controller(study), np.random.default_rng(0))
    assert len(twin.runs[0].outputs) == learnt


def test_no_member_of_a_stable_twin_runs_away_under_the_tuning_that_it_was_learnt_from():
    # One gentle trace leaves the scale of the hidden state open, so the members' coefficients differ widely.
    study = load_study("heater")
    with Simulator(study).opened() as simulator:
        trial = simulator.run(1, study.space.present)
    for seed in range(3):
        random = np.random.default_rng([seed, 1, 2])
        twin = TwinSimulation(Evidence(study, [trial], 2), make_controller(study), random)
        members = twin.run([trial.tuning], 16, random).true["PV"]
        assert np.abs(members - trial.traces[0].columns["PV"]).max() < 1
