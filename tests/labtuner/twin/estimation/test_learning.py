"""The rollback of a refit, for both kinds of model. A learner is made to fail by spoiling its refit."""

import json
from dataclasses import replace

import numpy as np
import pytest
from guided_loops import campaign, loop_study, response, switching
from labtuner.sim.instruments import InstrumentedPlant
from vessel import GAIN, vessel

from labtuner.controller import make_controller
from labtuner.records import Trace, Trial
from labtuner.strategy import Evidence
from labtuner.twin.black_box.learning import BlackBoxLearner
from labtuner.twin.choice import choose_twin
from labtuner.twin.equations.learning import EquationsLearner
from labtuner.twin.estimation.estimate import Logged
from labtuner.twin.estimation.fitting import Fit


def lag_trace(seed):
    powers = switching(seed, 81)
    columns = {"OP": powers, "PV": response(powers, noise=0.1, seed=seed), "SP": np.full(81, 45.0)}
    return Trace(np.arange(81.0), columns)


def vessel_trace(study, seed):
    plant, rows = InstrumentedPlant(study, {name: name for name in study.outputs}, {}), []
    plant.begin(seed, {"Q": 50})
    for power in 30 + switching(seed, 61) / 5:
        rows.append(plant.measured | {"Q": power})
        plant.advance(2, {"Q": power})
    return Trace(2.0 * np.arange(61), {name: np.array([row[name] for row in rows]) for name in rows[0]})


@pytest.fixture(params=[BlackBoxLearner, EquationsLearner])
def plant(request, tmp_path):
    """The kind's learner, a study, and four traces."""
    if request.param is BlackBoxLearner:
        return request.param, loop_study(), [lag_trace(seed) for seed in range(4)]
    study = vessel(tmp_path, {"gain": GAIN}, gain=1.04)
    return request.param, study, [vessel_trace(study, seed) for seed in range(4)]


def chosen(study, traces, earlier=None):
    trials = [Trial(number, {}, "completed", traces=[each]) for number, each in enumerate(traces, 1)]
    evidence, memo = Evidence(study.without_rig(), trials, len(trials) + 1), earlier and earlier.memo
    random = np.random.default_rng(0)
    return choose_twin(evidence, make_controller(study), random, json.loads(json.dumps(memo)))


def coefficients(choice):
    return choice.twin.twin.ensemble.estimate.coefficients.tolist()


def wrong_refit(self, earlier, runs, surprised):
    estimate = earlier.estimate
    return Fit(
        replace(estimate, coefficients=estimate.coefficients + 0.3 * estimate.prior_sd), Logged.of(runs)
    )


def diverging_refit(self, earlier, runs, surprised):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize("refit", [wrong_refit, diverging_refit])
def test_a_bad_refit_is_rolled_back_until_the_next_trace(plant, refit, monkeypatch):
    learner, study, traces = plant
    good = chosen(study, traces[:2])
    assert not good.twin.notes

    with monkeypatch.context() as patch:
        patch.setattr(learner, "refit", refit)
        kept = chosen(study, traces[:3], good)
    assert coefficients(kept) == coefficients(good)
    assert "keeps its earlier model" in kept.twin.notes[0]

    # A resumed campaign has the same twin, and says so too.
    resumed = chosen(study, traces[:3], kept)
    assert (coefficients(resumed), resumed.twin.notes) == (coefficients(kept), kept.twin.notes)

    later = chosen(study, traces, kept)
    assert coefficients(later) != coefficients(good)
    assert not later.twin.notes


def test_the_advice_tells_of_a_rollback(monkeypatch):
    refit = BlackBoxLearner.refit

    def fails_on_two_runs(self, earlier, runs, surprised):
        return (diverging_refit if len(runs) == 2 else refit)(self, earlier, runs, surprised)

    monkeypatch.setattr(BlackBoxLearner, "refit", fails_on_two_runs)
    advices = campaign(loop_study(), 2)[1]
    assert [any("earlier model" in note for note in each.notes) for each in advices] == [False, False, True]
