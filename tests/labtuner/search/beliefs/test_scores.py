import numpy as np
import pytest
from analytic_search import analytic_study, evidence, grid, measure_all, measured
from scipy.stats import norm

from labtuner.search.acquisition import acquisition_values
from labtuner.search.beliefs.gaussian_process import GaussianProcess, Priors, Replication
from labtuner.search.beliefs.scores import ScoreBelief
from labtuner.search.forecast import Candidate
from labtuner.search.observations import observe
from labtuner.search.paper import PaperModel
from labtuner.search.quiet_tensorflow import gpflow, tf, trieste

POINTS = np.random.default_rng(0).random((30, 2))


def fitted(study, trials):
    return ScoreBelief(observe(evidence(study, trials)))


def test_the_posterior_is_that_of_a_stock_gpflow_model():
    values = np.sin(5 * POINTS[:20, :1])
    queries = np.hstack([POINTS, np.zeros((30, 1))])
    ours = GaussianProcess(Priors(length=0.3, roughness=0.0, noise=0.2), Replication(np.ones(20)))
    ours.update(trieste.data.Dataset(tf.constant(queries[:20]), tf.constant(values)))
    kernel = gpflow.kernels.Matern52(lengthscales=0.3 * np.sqrt(2)) + gpflow.kernels.Constant()
    stock = gpflow.models.GPR((POINTS[:20], values), kernel, noise_variance=0.2**2)
    assert isinstance(ours, trieste.models.TrainableProbabilisticModel)
    np.testing.assert_allclose(ours.predict(queries), stock.predict_f(POINTS), atol=2e-5)
    mean, variance = ours.predict(queries)
    assert np.std((ours.sample(queries, 200) - mean) / np.sqrt(variance)) == pytest.approx(1, abs=0.1)


def acquisition(belief, points):
    return acquisition_values(belief.at(points), 0.05, None if not belief.seen.eligible.any() else 0.0)


def test_the_papers_acquisition_is_expected_improvement_times_the_chance_of_feasibility():
    study = analytic_study()
    trials = measure_all(study, lambda x, y: (np.sin(4 * x) + y, 1.2 - y), grid(3))
    model = PaperModel(observe(evidence(study, trials)))
    best = min((trial for trial in trials if trial.score.feasible), key=lambda trial: trial.score.objective)
    incumbent, forecast = model.at(study.space.to_unit([best.tuning])).cost[0], model.at(POINTS)
    z, (share,) = (incumbent - forecast.cost) / forecast.cost_doubt, forecast.margins.values()
    expected = forecast.cost_doubt * (z * norm.cdf(z) + norm.pdf(z)) * norm.cdf(share.mean / share.doubt)
    ours = np.exp(acquisition_values(forecast, 0.05, model.incumbent_cost()))
    np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_with_no_incumbent_the_likeliest_to_be_feasible_is_chosen():
    study = analytic_study()
    tunings = [{"x": x, "y": y} for x in (0.5, 0.7, 0.9) for y in (0.1, 0.9)]
    belief = fitted(study, measure_all(study, lambda x, y: (-x, 0.2 + 2 * x), tunings))
    points = np.array([[0.95, 0.5], [0.2, 0.5], [0.6, 0.5]])
    assert acquisition(belief, points).argmax() == 1


def test_a_prior_mean_carries_the_shape_and_the_data_correct_its_offset():
    truth = np.sin(25 * POINTS[:, 0]) * np.cos(19 * POINTS[:, 1])
    queries = np.column_stack([POINTS, truth + 0.5])
    process = GaussianProcess(Priors(noise=0.0), Replication(np.ones(10)))
    process.optimize(trieste.data.Dataset(tf.constant(queries[:10]), tf.constant(truth[:10, None])))
    np.testing.assert_allclose(process.predict(queries)[0][:, 0], truth, atol=0.02)


def test_a_gain_that_only_comes_with_passing_the_limit_is_not_expected_within_it():
    study, random = analytic_study({"p": {"low": 0, "high": 1, "size": 10}}), np.random.default_rng(2)
    trials = [
        measured(study, number, study.space.from_unit(random.random(10)), (-load, load))
        for number, load in enumerate(random.uniform(0.5, 2, 25), 1)
    ]
    belief = fitted(study, trials)
    forecast = belief.at(random.random((30, 10)))
    # What the search ranks by is in the scale of the trials, of which the best within the limit has about -1.
    at_limit = belief.at_trials.cost[belief.seen.best_measured()]
    assert np.median(forecast.objective) < -1.05
    assert forecast.cost.min() > at_limit - 0.5 * forecast.cost_doubt.max() - 0.3


def test_replicates_give_each_trial_its_own_noise():
    study = analytic_study(constraints={}, replicates=20)
    trials = [
        measured(study, number, tuning, (np.sin(7 * number),), noise=0.05 if number % 2 else 1.0)
        for number, tuning in enumerate(grid(4), 1)
    ]
    belief = fitted(study, trials)
    sds = np.array([each.objective_sd for each in belief.forecast([*map(Candidate, grid(4))]).predictions()])
    assert np.median(sds[1::2]) == pytest.approx(1 / np.sqrt(20), rel=0.3)
    assert np.median(sds[::2]) < np.median(sds[1::2]) / 2


@pytest.mark.parametrize("count", [1, 6])
def test_outcomes_that_have_been_constant_leave_room_for_doubt(count):
    study = analytic_study()
    belief = fitted(study, measure_all(study, lambda x, y: (0.0, 0.0), grid(6)[:count]))
    (far,) = belief.at(np.array([[1.0, 1.0]])).predictions()
    assert far.objective == pytest.approx(0, abs=1e-6)
    assert far.objective_sd > 0
    assert 0.5 < far.feasible_probability <= 1


def test_new_data_and_new_dimensions_trace_no_new_graph(monkeypatch):
    def propose(size, count):
        study = analytic_study({"p": {"low": 0, "high": 1, "size": size}})
        points = np.random.default_rng(size).random((count + 20, size))
        trials = [
            measured(study, n, study.space.from_unit(p), (p.sum(), p[0]))
            for n, p in enumerate(points[:count], 1)
        ]
        return acquisition(fitted(study, trials), points[count:])

    propose(2, 5)
    graphs, original = [], tf.Graph.__init__
    monkeypatch.setattr(tf.Graph, "__init__", lambda graph: graphs.append(graph) or original(graph))
    propose(3, 6)
    propose(7, 250)
    assert not graphs
    tf.function(lambda: tf.ones(1))()
    assert graphs
