import numpy as np
from scipy.optimize import minimize

from labtuner.controllers.mpc.learnt.quadratic_programme import Programme, solve

STEPS, SOFTNESS = 6, 0.01


def test_an_unstable_problem_with_active_limits_has_the_optimum_and_costate_of_a_general_solver():
    random = np.random.default_rng(0)
    transitions = np.tile([[1.2, 0.3, 0.0], [0.0, 0.9, 0.5]], (STEPS, 1, 1))
    gaps, gradients = random.normal(0, 0.1, (STEPS, 2)), random.normal(0, 2, (STEPS + 1, 3))
    hessians = np.tile([[1.0, 0.2, 0.0], [0.2, 1.0, -0.3], [0.0, -0.3, 1.0]], (STEPS + 1, 1, 1))
    rows, excesses = np.tile([[1.0, 0, 0], [0, 0, -1.0]], (STEPS + 1, 1, 1)), np.full((STEPS + 1, 2), -0.3)

    def cost(inputs, state):
        total = 0.0
        for k, each in enumerate(inputs):
            point = np.r_[state, each]
            total += point @ hessians[k] @ point / 2 + gradients[k] @ point
            total += np.sum(np.maximum(rows[k] @ point + excesses[k], 0) ** 2) / (2 * SOFTNESS)
            state = transitions[k] @ point + gaps[k] if k < STEPS else state
        return total

    start = np.array([0.1, 0.2])
    given = (start, transitions, gaps, hessians, gradients, rows, excesses)
    (found,), (costates,), (converged,) = solve(
        Programme(*(each[None] for each in given), np.full(2, SOFTNESS))
    )
    best = minimize(cost, np.zeros(STEPS + 1), (start,), tol=1e-10).x
    slopes = [(cost(best, start + move) - cost(best, start - move)) / 2e-6 for move in 1e-6 * np.eye(2)]
    assert converged
    assert (np.einsum("krv,kv->kr", rows, found) + excesses > 0).any()
    np.testing.assert_allclose(found[:, 2], best, atol=2e-3)
    np.testing.assert_allclose(costates[0], slopes, rtol=0.01)
