"""The measurements and the twin are weighed by how well the twin has predicted them."""

import numpy as np
import pytest

from labtuner.search.beliefs.extrapolation import doubt_rate
from labtuner.search.beliefs.twin_errors import Measured, Simulated, TwinErrors

COUNT = 12


def weighed(measured, forecast, scatter, seed=0):
    features, ones = np.random.default_rng(seed).random((COUNT, 3)), np.ones(COUNT)
    simulated = Simulated(forecast * ones, forecast * ones, scatter * ones, 64 * ones)
    return TwinErrors(features, Measured(measured, ones, 0 * ones), simulated, exact=False)


def test_a_good_twin_averages_the_noise_away_even_with_an_offset():
    truth, errors = np.linspace(0, 20, COUNT), []
    for seed in range(10):
        measured = np.random.default_rng(seed).normal(truth, 1)
        errors.append(weighed(measured, truth + 2, 1.0, seed).at_trials().scored - truth)
    assert np.sqrt(np.mean(np.square(errors))) < 0.6


def test_a_poor_twin_cannot_overturn_clear_measurements():
    random = np.random.default_rng(0)
    truth = np.linspace(0, 20, COUNT)
    errors = weighed(random.normal(truth, 0.1), random.permutation(truth), 0.1)
    np.testing.assert_allclose(errors.at_trials().scored, truth, atol=1.0)
    assert errors.trust < 0.6


def test_a_forecast_that_runs_away_in_one_trial_leaves_that_trial_its_measurement():
    measured = np.random.default_rng(0).normal(5, 0.2, COUNT)
    forecast, scatter = np.full(COUNT, 5.0), np.full(COUNT, 0.2)
    forecast[3], scatter[3] = 60_000, 50_000
    found = weighed(measured, forecast, scatter).at_trials()
    assert found.scored[3] == measured[3]
    assert found.doubt[3] < 1


def test_runs_scatter_no_more_than_all_the_trials_allow():
    measured = np.random.default_rng(0).normal(5, 0.1, COUNT)
    assert weighed(measured, 5.0, 4.0).at_trials().scatter.max() < 0.3


def test_a_twin_whose_runs_scatter_wildly_is_refuted_by_three_trials_that_it_foresaw():
    measured, ones = np.array([3.0, 2.4, 2.0]), np.ones(3)
    simulated = Simulated(*[np.array([2.8, 2.3, 2.1])] * 2, 80 * ones, 32 * ones)
    found = TwinErrors(np.eye(3), Measured(measured, ones, 0 * ones), simulated, exact=False).at_trials()
    assert np.all(found.judged > 4 * np.hypot(found.doubt, found.scatter))


def test_differences_that_the_twin_does_not_explain_are_doubt_about_a_new_tuning():
    random, ones = np.random.default_rng(0), np.ones(20)
    errors = weighed(random.normal(5, 0.1, COUNT), 5.0, 0.03)
    found = errors.at(random.random((20, 3)), Simulated(5 * ones, 5 * ones, 0.03 * ones, 64 * ones))
    assert np.median(np.hypot(found.scatter, found.doubt)) == pytest.approx(0.1, rel=0.5)


def test_doubt_falls_with_a_true_forecast_and_fades_after_a_surprise():
    true, wrong = (0.03, 0.0), (0.03, 0.1)

    def rate(*tests):
        return doubt_rate(tests, equations=False)

    assert rate(true) < rate() / 2
    assert rate(true) < rate(wrong) / 2
    assert rate(wrong, true, true) < rate(wrong) / 2


def test_short_steps_do_not_bring_back_the_doubt_that_a_long_one_removed():
    long, short = (0.05, 0.0), (1e-4, 0.0)
    rates = [doubt_rate(tests, False) for tests in ([long, short, short, short], [long], [short])]
    assert rates[0] <= rates[1] < rates[2] / 2
