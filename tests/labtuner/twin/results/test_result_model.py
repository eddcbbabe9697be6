from dataclasses import replace

import numpy as np
import pytest
from semi_batch import semi_batch

from labtuner.records import Trace, Trial
from labtuner.strategy import Evidence
from labtuner.twin.protocol import SimulatedRuns
from labtuner.twin.results.columns import LabColumns
from labtuner.twin.results.model import learn_result

TIME_S = 480 * np.arange(16.0)
SIGNALS = ["F", "T", "V"]


def columns_of(seed):
    random = np.random.default_rng(seed)
    feed = np.repeat(random.uniform(0, 0.4, 4), 4)
    temperature = np.interp(TIME_S, [0, 3600, 7200], random.uniform(35, 65, 3))
    return {"F": feed, "T": temperature, "V": 1 + np.cumsum(np.r_[0, feed[:-1]]) * 480 / 3600}


def true_yield(columns):
    """An Arrhenius rate in the whole volume. Its steepness is none of the model's own."""
    return 0.25 * np.mean((columns["V"] * np.exp((columns["T"] - 50) / 17))[..., :-1], axis=-1)


def batch(number, factor=1.0, **fields):
    columns = columns_of(number)
    told = {"yield": factor * true_yield(columns) + np.random.default_rng(number).normal(0, 0.003)}
    return Trial(number, {}, "completed", traces=[Trace(TIME_S, columns)], results=told, **fields)


def stacked(seeds):
    return {name: np.array([columns_of(seed)[name] for seed in seeds]) for name in SIGNALS}


def learnt(study, trials, **more):
    return learn_result(Evidence(study, trials, 100, **more), "yield", SIGNALS)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return semi_batch(tmp_path_factory.mktemp("semi_batch"))


@pytest.fixture(scope="module")
def model(study):
    return learnt(study, [batch(number) for number in range(1, 13)])


def test_a_dozen_results_predict_new_batches(model):
    new = stacked(range(100, 140))
    errors = model.values(TIME_S, new).mean(axis=-1) - true_yield(new)
    assert np.sqrt(np.mean(errors**2)) < 0.2 * true_yield(new).std()


@pytest.mark.parametrize("count", [0, 1, 4, 12])
def test_the_doubt_covers_the_errors(study, count):
    new = stacked(range(100, 140))
    values = learnt(study, [batch(number + 1) for number in range(count)]).values(TIME_S, new)
    assert np.mean(np.abs(values.mean(axis=-1) - true_yield(new)) < 2.5 * values.std(axis=-1)) >= 0.8
    assert 0 <= values.min() <= values.max() <= 1


def test_the_slopes_are_those_of_the_values(model):
    columns, towards = columns_of(50), columns_of(51)
    weights = np.random.default_rng(0).random(len(model.room))
    slopes = model.slopes(TIME_S, columns, weights)
    for name in SIGNALS:
        step = 1e-5 * (towards[name] - columns[name])
        change = model.values(TIME_S, columns | {name: columns[name] + step}) - model.values(TIME_S, columns)
        assert slopes[name] @ step == pytest.approx(change @ weights, rel=0.01)


def test_a_waiting_trial_teaches_what_it_has_and_a_shortened_run_nothing(study):
    trials, new = [batch(number) for number in (1, 2, 3)], stacked([100])
    short = replace(batch(4), traces=[Trace(TIME_S[:8], {n: v[:8] for n, v in columns_of(4).items()})])
    waiting = [replace(trials[2], status="waiting"), replace(batch(5), status="waiting", results={})]
    np.testing.assert_array_equal(
        learnt(study, [*trials[:2], short], waiting=waiting).values(TIME_S, new),
        learnt(study, trials).values(TIME_S, new),
    )


def test_results_of_another_plant_are_moved_to_this_one(study):
    trials = [batch(number, 1.3, origin="imported") for number in range(1, 11)] + [batch(11), batch(12)]
    new = stacked(range(100, 120))
    ratios = learnt(study, trials).values(TIME_S, new).mean(axis=-1) / true_yield(new)
    assert np.median(ratios) == pytest.approx(1, abs=0.06)


def test_runs_gain_the_results_and_the_context_of_their_conditions(tmp_path):
    changes = {
        "context.assay": {"range": [90, 100]},
        "results.impurity.equals": "final(V) / 10",
        "constraints.pure": {"signal": "impurity", "high": 0.2},
    }
    trials = [batch(n, 1 + (n % 3 - 1) / 5, context={"assay": 90 + n % 3 * 5}) for n in range(1, 16)]
    lab = LabColumns(Evidence(semi_batch(tmp_path, changes), trials, 16, context={"assay": 100}))
    columns = {name: np.tile(each, (2, 64, 1)) for name, each in columns_of(5).items()}
    conditions = np.array([[0.0, 0, 0], [-1, 0, 0]])
    runs = lab.added_to(SimulatedRuns(columns, columns), TIME_S, np.random.default_rng(0), True, conditions)
    np.testing.assert_array_equal(runs.true["assay"][:, 0, 0], [100, 90])
    np.testing.assert_allclose(runs.true["impurity"][..., -1], columns["V"][..., -1] / 10)
    expected = true_yield(columns_of(5)) * np.array([1.2, 0.8])
    np.testing.assert_allclose(runs.true["yield"][..., 0].mean(axis=1), expected, rtol=0.06)
    assert np.std(runs.measured["yield"] - runs.true["yield"]) == pytest.approx(0.003, rel=0.3)
