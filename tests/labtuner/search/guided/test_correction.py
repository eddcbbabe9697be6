from collections import defaultdict

import numpy as np
import pytest
from guided_loops import Lag, loop_study, trial_of

from labtuner.controller import make_controller
from labtuner.search.guided.correction import ErrorModel
from labtuner.search.guided.forecast import Forecaster
from labtuner.search.guided.novelty import KnownGround
from labtuner.strategy import Evidence
from labtuner.twin.black_box.simulation import TwinSimulation


def corrections(seed, offset):
    """Learnt from 20 trials whose runs scatter by 1, of a twin that is wrong by `offset`."""
    random = np.random.default_rng(seed)
    features = random.random((20, 3))
    model = ErrorModel(features, random.normal(offset, 1, 20), np.ones(20), exact=False, robust=True)
    return model.predict(features)[0]


def test_the_scatter_of_runs_is_not_learnt_as_an_error_of_the_twin():
    assert np.std([corrections(seed, 0.0) for seed in range(40)]) < 0.2


def test_an_error_that_stands_out_of_the_scatter_is_learnt():
    assert [corrections(seed, 2.0).mean() for seed in range(5)] == pytest.approx([2.0] * 5, abs=0.6)


def test_tunings_share_their_luck_unless_they_are_run_apart():
    study, tuning = loop_study(), {"Kp": 3.0, "Ti": 30.0}
    trials = [trial_of(study, 1, tuning, Lag(noise=0.5))]
    simulation = TwinSimulation(study, make_controller(study), trials, [], np.random.default_rng(0))
    forecaster = Forecaster(simulation, False, KnownGround(Evidence(study, trials, 2)), defaultdict(float))
    together, apart = (forecaster.forecast([tuning] * 3, 4, 0, each)["cost"] for each in (False, True))
    assert len(set(together.typical)) == 1
    assert len(set(apart.typical)) == 3
