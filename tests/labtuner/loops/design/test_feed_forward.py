"""Feed-forward under a PI, where the ideal is known: minus DV's path over OP's."""

import numpy as np
import pytest

from labtuner.loops.design.feed_forward import best_feed_forward
from labtuner.loops.design.process import Process


def lag(gain, lag_s, dead_time_s):
    return Process.of(gain / lag_s, 1 / lag_s, dead_time_s)


def designed(*from_dv):
    def closed(s):
        from_op = lag(2, 10, 2).at(s).repeat(len(from_dv), axis=0)
        sensitivity = 1 / (1 + from_op * (1 + 1 / (10 * s)))
        return from_op * sensitivity, Process.joined(from_dv).at(s) * sensitivity

    return best_feed_forward(closed, 2)


@pytest.mark.parametrize(
    ("from_dv", "ideal"),
    [(lag(3, 10, 2), [-1.5, 0, 0, 0]), (lag(-1, 4, 2), [0.5, 10, 4, 0]), (lag(1, 3, 12), [-0.5, 10, 3, 10])],
    ids=["a gain alone", "a lead and a lag", "a wait"],
)
def test_an_effect_that_can_be_cancelled_is(from_dv, ideal):
    found = designed(from_dv)
    assert [found.gain, found.lead_s, found.lag_s, found.dead_time_s] == pytest.approx(ideal, rel=0.05)
    assert found.error_with < 0.03 * found.error_without
    assert "has not been run" in found.text


def test_the_error_without_it_is_what_the_integral_must_gather():
    assert designed(lag(3, 10, 2)).error_without == pytest.approx(1.5 / 0.1, rel=0.02)


def test_the_lead_is_kept_within_four_times_the_lag():
    found = designed(lag(1, 0.5, 3))
    assert 3 < found.lead_s / found.lag_s < 4.03


def test_a_disturbance_that_acts_long_before_op_can_gets_none():
    def closed(s):
        sensitivity = 1 / (1 + lag(1, 1, 10).at(s) * (0.25 + 0.06 / s))
        return lag(1, 1, 10).at(s) * sensitivity, lag(1, 0.3, 0).at(s) * sensitivity

    found = best_feed_forward(closed, 4)
    assert found.gain is None or abs(found.gain) < 1
    assert "about 10 s sooner than OP can" in found.text


def test_models_that_disagree_give_none():
    found = designed(*(lag(gain, 10, 2) for gain in np.r_[1, np.linspace(-0.5, 2, 10)]))
    assert found.gain is None
    assert "has not moved enough" in found.text
