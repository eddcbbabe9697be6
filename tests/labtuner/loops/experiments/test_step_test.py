"""The first experiment finds its own time scale from the samples that it is given."""

import numpy as np
import pytest
from loops import loop_study
from scipy import signal

from labtuner.loops.experiments.step_test import StepTest
from labtuner.loops.records import Plan

STUDY = loop_study()


def follow(pv_at, plan=None, op_at=lambda time_s: np.nan):
    """`pv_at` gives PV from the time and the steps so far, as (time, size).

    Returns the steps and the sample times.
    """
    test, random = StepTest(STUDY, plan or STUDY.first_plan()), np.random.default_rng(0)
    steps, times_s = [], []
    while not test.over:
        if size := test.offset - sum(size for _, size in steps):
            steps.append((test.due_s, size))
        times_s.append(test.due_s)
        test.take(test.due_s, pv_at(test.due_s, steps) + 0.02 * random.normal(), op_at(test.due_s))
    return steps, np.array(times_s)


def lagging(delay_s):
    def pv_at(time_s, steps):
        return sum(-size * np.expm1(-max(time_s - at_s - delay_s, 0) / (3 * delay_s)) for at_s, size in steps)

    return pv_at


@pytest.mark.parametrize("delay_s", [0.1, 5, 300])
def test_the_hold_and_the_sampling_follow_the_dead_time(delay_s):
    steps, times_s = follow(lagging(delay_s))
    (up_s, up), (down_s, down) = steps
    assert (up, down) == (5, -5)
    assert up_s >= 2, "it watches first"
    assert 3 * delay_s < down_s - up_s < 8 * delay_s
    assert 0.0199 < np.diff(times_s).min() <= np.diff(times_s).max() < max(delay_s / 10, 0.03)
    assert len(times_s) < 3000


def test_an_oscillation_is_watched_and_leaves_less_room_for_the_step():
    steps, _ = follow(lambda time_s, _: 5 * np.sin(2 * np.pi * time_s / 4))
    (up_s, up), (down_s, _) = steps
    assert up_s > 6
    assert abs(up) < (12 - 5) / 2
    assert down_s - up_s == pytest.approx(4, rel=0.1)


def test_it_does_not_wait_for_hours_on_a_block_that_is_not_running():
    _, times_s = follow(lambda time_s, _: 0.0, op_at=lambda time_s: 40.0)
    assert times_s[-1] < 30


def test_a_plan_with_holds_is_followed_as_it_is():
    steps, times_s = follow(lagging(1), Plan([0, 2, -2, 0], [5, 10, 10, 15], 0.1))
    assert np.array(steps) == pytest.approx(np.array([[5, 2], [15, -4], [25, 2]]), abs=0.4)
    assert np.median(np.diff(times_s)) == pytest.approx(0.1)


@pytest.mark.parametrize(("highest", "first_steps"), [(0, [5, -10]), (np.inf, [5, -5])])
def test_a_set_point_that_stands_at_its_clamp_is_stepped_the_other_way(highest, first_steps):
    def pv_at(time_s, steps):
        working[0] = min(sum(size for _, size in steps), highest)
        return lagging(30)(time_s, [(steps[-1][0], working[0])] if steps else [])

    working, random = [0.0], np.random.default_rng(1)
    steps, times_s = follow(pv_at, op_at=lambda _: 40 + working[0] + 0.02 * random.normal())
    assert [size for _, size in steps[:2]] == first_steps
    assert times_s[-1] < 600


def test_a_slow_block_is_given_time_to_run_several_times():
    steps, _ = follow(lagging(0.5), op_at=lambda time_s: 40 + time_s // 1)
    assert steps[1][0] - steps[0][0] > 4


@pytest.mark.parametrize("seed", range(4))
def test_filtered_noise_is_not_taken_for_an_answer(seed):
    memory, draws = np.exp(-0.02 / 0.5), np.random.default_rng(seed).normal(size=20_000)
    noise = signal.lfilter([0.8 * np.sqrt(1 - memory**2)], [1, -memory], draws)
    (up_s, _), (down_s, _) = follow(lambda t, steps: lagging(3)(t, steps) + noise[round(t / 0.02)])[0]
    assert down_s - up_s > 3 * 3, "three dead times"
    assert 2 < up_s < 22
