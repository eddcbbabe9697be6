"""One meaning of the chance of keeping the limits, and of the confidence in it."""

import numpy as np
import pytest
from guided_loops import loop_study
from scipy.stats import norm

from labtuner.search.risk import DIVERGED, Margin, assess

LIMIT = "hot.high"


def assessed(margins, scope="joint"):
    study = loop_study(constraints={"hot": {"signal": "PV", "high": 50, "scope": scope}})
    return assess(study, {LIMIT: margins[None]})[LIMIT]


@pytest.mark.parametrize("mean", [2.4, 2.9, 3.4])
def test_each_scope_gives_the_share_of_runs_that_keep_the_limit_in_it(mean):
    margins = np.random.default_rng(0).normal(mean, 1, (2000, 30))
    assert assessed(margins).chance() == pytest.approx(norm.cdf(mean) ** 30, abs=0.03)
    assert assessed(margins, "each_step").chance() == pytest.approx(norm.cdf(mean), abs=0.01)


def test_a_run_that_diverges_counts_as_one_run():
    margins = np.random.default_rng(0).normal(10, 1, (32, 1))
    margins[:2] = -DIVERGED
    assert assessed(margins).chance() == pytest.approx(30 / 32)


def test_a_controller_that_sometimes_backs_far_off_is_no_risk():
    margins = np.random.default_rng(0).normal(4, 1, (64, 1))
    margins[:10] = 100
    assert assessed(margins).chance() > 0.99


def test_the_chance_and_the_confidence_are_those_of_plants_drawn_from_the_belief():
    margin, random = Margin(np.array([2.2]), np.array([0.5]), np.array([1.0]), 0.05), np.random.default_rng(0)
    means = random.normal(2.2, 0.5, 100_000)
    assert margin.chance() == pytest.approx(np.mean(random.normal(means, 1) >= 0), abs=0.003)
    assert margin.confidence() == pytest.approx(np.mean(norm.cdf(-means) <= 0.05), abs=0.003)


def test_a_scatter_from_few_runs_lowers_the_confidence_and_not_the_chance():
    few, many = (Margin(np.array([2.5]), np.zeros(1), np.ones(1), 0.05, runs) for runs in (2, 200))
    assert few.chance() == many.chance()
    assert few.confidence() < 0.9 < 0.99 < many.confidence()
