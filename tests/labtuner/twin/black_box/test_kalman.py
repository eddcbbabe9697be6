from dataclasses import replace

import numpy as np

from labtuner.twin.black_box import shapes
from labtuner.twin.black_box.estimate import BlackBox
from labtuner.twin.estimation.estimate import Logged
from labtuner.twin.estimation.filtering import Filtered
from labtuner.twin.estimation.kalman import prediction_slopes
from labtuner.twin.runs import PriorKnowledge, Run

KNOWN = PriorKnowledge(11, np.array([0.1, 0.2]), np.zeros(1), np.ones(3))


def random_run():
    random = np.random.default_rng(0)
    return Run(random.normal(size=(12, 1)), random.normal(size=(12, 2)))


def test_the_predictors_derivatives_match_finite_differences():
    random, run = np.random.default_rng(1), random_run()
    run.outputs[4, 1] = np.nan
    guess = shapes.first_guess([run], KNOWN, 0)
    guess = shapes.grown(guess, random, hidden=1, curved=True, switch=np.array([0, 0.2, 0.5]))
    coefficients, runs = random.normal(0, 0.2, guess.model.size), Logged.of([run])
    guess.model.parts(coefficients).delays[:] = 2.3 * guess.model.step
    path = Filtered(replace(guess, coefficients=coefficients), runs).path

    def errors(move):
        return replace(guess, coefficients=coefficients + move).errors(runs, path.gains)

    differences = [(errors(-move) - errors(move)) / 2e-6 for move in 1e-6 * np.eye(len(coefficients))]
    slopes = prediction_slopes(path, runs.edges, 1.0 * np.isfinite(run.outputs))
    np.testing.assert_allclose(slopes, np.stack(differences, axis=-1), atol=1e-6)


def test_a_model_with_its_signals_in_another_order_predicts_the_same():
    random, outputs, inputs = np.random.default_rng(0), [2, 0, 1], [1, 0]
    run = Run(random.normal(size=(12, 2)), random.normal(size=(12, 3)))
    known = PriorKnowledge(11, np.array([0.1, 0.2, 0.3]), np.zeros(2), np.ones(5))
    switch = np.array([0, 0.2, 0.5])
    guess = shapes.grown(shapes.first_guess([run], known, 0), random, hidden=1, curved=True, switch=switch)
    coefficients, variances = random.uniform(0, 0.2, guess.model.size), random.random(len(guess.variances))
    guess = replace(guess, coefficients=coefficients, variances=variances)
    other = BlackBox.of(guess.model.reordered(outputs, inputs), guess.weight_sd, known)
    reordered = Logged.of([Run(run.inputs[:, inputs], run.outputs[:, outputs])])
    expected = Filtered(guess, Logged.of([run])).smoothed[1][:, outputs]
    np.testing.assert_allclose(Filtered(other, reordered).smoothed[1], expected, atol=1e-9)


def test_the_smoother_gives_the_conditional_mean_of_a_random_walk():
    run = random_run()
    guess = shapes.first_guess([run], KNOWN, 0)
    sensor, walk = guess.noise.sensor, [0.05, 0.05, 0, 0]
    guess = replace(guess, coefficients=0 * guess.coefficients, variances=np.r_[sensor, walk, walk])
    prior = 0.05 * (1 + np.minimum.outer(np.arange(12), np.arange(12)))
    measured = guess.model.scaled_outputs(run.outputs)[:, 0]
    expected = prior @ np.linalg.solve(prior + sensor[0] * np.eye(12), measured)
    with np.errstate(divide="ignore"):
        smoothed = Filtered(guess, Logged.of([run])).smoothed[0]
    np.testing.assert_allclose(smoothed[:, 0], expected, atol=1e-9)
