from pathlib import Path

import numpy as np
import pytest
from control_cases import answers, experiment, random_tunings
from scipy.optimize import lsq_linear, minimize
from studies import quick_study

from labtuner.controller import make_controller
from labtuner.controllers.mpc.iterative_lqr import IterativeLqr
from labtuner.study import parse_study

TWO_BY_TWO = """
format = 1
rig = { driver = "tags" }
experiment = { sample_time_s = 1, steps = 9, setpoints = { r = [[0, 0.5]] } }
objective = { minimize = "iae(r, y)" }
[signals]
y = { range = [0, 1] }
z = { range = [0, 1] }
r = { range = [0, 1] }
u = { range = [0, 1], input = true, safe = 0 }
v = { range = [0, 1], input = true, safe = 0 }
[controller]
kind = "narx_mpc"
minimize = "(y - r)^2 + weight * (z - 0.3)^2"
horizon = 6
output_lags = 2
input_lags = 2
degree = 1
move_weight = 0.05
[parameters]
narx = { low = -1, high = 1, size = 18 }
weight = { low = 0, high = 9 }
"""


def narx(*coefficients, **others):
    return {f"narx_{index}": value for index, value in enumerate(np.ravel(coefficients))} | others


def cost_of_plans(tuning, start, plans):
    """The example's problem, written from the paper. Plans are [..., horizon]."""
    rows = np.array([tuning[f"narx_{index}"] for index in range(14)]).reshape(2, 7)
    (c, t), cost = np.multiply.outer(start, np.ones(plans.shape[:-1])), 0
    for u in np.moveaxis(plans, -1, 0):
        c, t = np.clip(np.tensordot(rows, [u**0, c, t, u, c**2, t**2, u**2], 1), -1, 2)
        excess = np.maximum(t - 1 + tuning["backoff"], 0) ** 2 + np.maximum(tuning["backoff"] - t, 0) ** 2
        cost = cost - 1.2 * c * (5 + 30 * u) / 42 + 1000 * excess
    return cost


@pytest.mark.long
def test_the_solver_beats_a_generic_multistart_on_the_papers_problem():
    study, random = quick_study(), np.random.default_rng(5)
    tunings, starts = random_tunings(study, 40, seed=5), random.random((2, 40))
    parameters = np.array([[*tuning.values(), 1000, 0] for tuning in tunings]).T
    plans, costs, _ = IterativeLqr(make_controller(study).problem, 10, 40).solve(
        starts, parameters, np.full((10, 1, 40), 0.5), np.zeros((10, 0))
    )
    as_good = 0
    for tuning, start, plan, cost in zip(tunings, starts.T, plans[:, 0].T, costs, strict=True):
        assert cost == pytest.approx(cost_of_plans(tuning, start, plan), rel=1e-6)

        def with_slope(plan, tuning=tuning, start=start):
            here, *near = cost_of_plans(tuning, start, plan + np.vstack([np.zeros(10), 1e-7 * np.eye(10)]))
            return here, (np.array(near) - here) / 1e-7

        options = {"jac": True, "bounds": [(0, 1)] * 10, "options": {"maxfun": 60}}
        rival = min(minimize(with_slope, guess, **options).fun for guess in random.random((4, 10)))
        as_good += cost <= rival + 0.01 * abs(rival)
    assert as_good >= 36


@pytest.mark.parametrize("backoff", [0, 0.1, 0.2])
def test_the_back_off_holds_the_prediction_that_far_inside_the_limit(backoff):
    # The model says that c_B stays put and that the scaled temperature is 0.5 + the scaled feed.
    tuning = narx([0.5, 0, 0, 0, 0, 0, 0], [0.5, 0, 0, 1, 0, 0, 0], backoff=backoff)
    for name in ("cstr", "cstr_noisy"):
        (answer,) = answers(quick_study(name), tuning, [{"c_B": 0.6, "T_R": 120, "T_ref": np.nan}])
        assert answer["F"] == pytest.approx(5 + 30 * (0.5 - backoff), abs=0.02)


def test_with_two_inputs_and_two_lags_it_finds_the_least_squares_plan():
    rows = np.array(
        [[0.02, 0.5, 0.1, 0.1, 0, 0.3, 0.1, 0.1, 0], [0.01, -0.1, 0.6, 0, 0.1, 0.05, 0.4, 0, -0.1]]
    )
    history = [{"y": 0.1, "z": 0.2, "r": 0.5}, {"y": 0.3, "z": 0.25, "r": 0.9}]
    first, second = answers(parse_study(TWO_BY_TWO, Path()), narx(rows, weight=2), history)

    def residuals(plan):
        now, before, last, out = [0.3, 0.25], [0.1, 0.2], np.array([first["u"], first["v"]]), []
        for inputs in plan.reshape(6, 2):
            now, before = rows @ np.r_[1, now, before, inputs, last], now
            # The cost's spread over the ranges, with its weight at 1, is 1 + 0.7² - 0.2².
            errors = np.array([now[0] - 0.9, np.sqrt(2) * (now[1] - 0.3)]) / np.sqrt(1.45)
            out, last = [*out, *errors, *np.sqrt(0.05) * (inputs - last)], inputs
        return np.array(out)

    free = residuals(np.zeros(12))
    best = lsq_linear(np.transpose([residuals(e) - free for e in np.eye(12)]), -free, (0, 1), method="bvls").x
    assert [second["u"], second["v"]] == pytest.approx(best[:2], abs=2e-3)


def test_tuned_lags_switch_off_the_older_terms():
    integer = {"low": 1, "high": 3, "type": "integer"}
    tuned = quick_study("heater_narx", controller__input_lags=None, parameters__input_lags=integer)
    plain, history = quick_study("heater_narx"), [{"PV": 30 + step, "SP": 40} for step in range(5)]
    tuning = plain.space.present
    expected = answers(plain, {**tuning, "narx_4": 0}, history)
    assert answers(tuned, {**tuning, "input_lags": 2}, history) == expected != answers(plain, tuning, history)


def test_bias_correction_removes_the_offset_of_a_wrong_model():
    study = quick_study("heater_narx", experiment__setpoints={"SP": [[0, 40]]}, experiment__steps=100)
    without, corrected = (
        experiment(study, {**study.space.present, "bias_gain": gain}).traces[0].columns["PV"][-10:].mean()
        for gain in (0, 0.2)
    )
    assert abs(without - 40) > 2
    assert corrected == pytest.approx(40, abs=0.1)
