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


def test_a_twin_that_runs_away_in_most_of_a_few_trials_leaves_them_their_measurements():
    measured, ones = np.array([0.66, 0.68, 0.65]), np.ones(3)
    for forecast in ([0.65, -7.7, -7.7], [-7.7, -7.7, -7.7]):
        simulated = Simulated(*[np.array(forecast)] * 2, 0.02 * ones, 64 * ones)
        found = TwinErrors(np.eye(3), Measured(measured, ones, 0 * ones), simulated, exact=False).at_trials()
        np.testing.assert_allclose(found.judged, measured, atol=0.03)
        assert found.doubt.max() < 0.03


def test_repeats_of_one_trial_refute_a_wild_scatter_though_another_forecast_ran_away():
    measured, ones = (
        Measured(np.array([1.7, 1.1]), np.array([3, 1]), np.zeros(2), np.array([0.01, 0])),
        np.ones(2),
    )
    simulated = Simulated(*[np.array([1.6, -100.0])] * 2, 1.3 * ones, 64 * ones)
    assert TwinErrors(np.eye(2), measured, simulated, exact=False).at_trials().scatter[0] < 0.3


def test_one_forecast_that_runs_away_does_not_keep_the_others_from_refuting_a_wild_scatter():
    measured, ones = np.array([2.1, 2.0, 1.0, 0.3, 0.1, 0.2]), np.ones(6)
    simulated = Simulated(*[measured - [70, 0.1, 0.05, 0.06, 0.04, 0.03]] * 2, 120 * ones, 64 * ones)
    found = TwinErrors(np.eye(6), Measured(measured, ones, 0 * ones), simulated, exact=False).at_trials()
    assert found.scatter.max() < 0.2


def test_many_repeats_of_a_trial_overrule_a_twin_that_scatters_too_little():
    counts, ones = np.array([60.0, 1]), np.ones(2)
    measured = Measured(np.array([0.4, 2.0]), counts, 0 * ones, np.array([0.2**2, 0]))
    simulated = Simulated(*[measured.mean] * 2, 0.1 * ones, 64 * ones)
    assert TwinErrors(np.eye(2), measured, simulated, exact=False).at_trials().scatter[0] > 0.19


def test_a_twin_that_is_nearer_to_the_trials_than_their_noise_allows_is_not_sure_of_their_means():
    measured = np.random.default_rng(0).normal(np.linspace(0, 20, COUNT), 1)
    errors = weighed(measured, measured + np.resize([0.4, -0.4], COUNT), 1.0)
    assert errors.doubt_at_trials().min() > 0.75 > 2 * errors.at_trials().doubt.max()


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
