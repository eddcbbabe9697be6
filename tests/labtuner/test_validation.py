import numpy as np
import pytest
from studies import quick_study

from labtuner.records import Trace
from labtuner.rig import Run, make_rig
from labtuner.scoring.scores import objective_values
from labtuner.validation import upper_bound, validate


def level(temperature, noise=0.0, seed=0):
    measured = temperature + noise * np.random.default_rng(seed).standard_normal(41)
    return Trace(18.0 * np.arange(41), {"c_B": np.ones(41), "T_R": measured, "F": np.full(41, 10.0)})


def judged(traces, noise=0.0, tripped=0):
    study = quick_study(signals__T_R__noise=noise, constraints__temperature__scope="joint")
    return validate(study, 1, traces[1:], [1.0] * (len(traces) - 1), tripped, traces[:1]).constraints[0]


def test_the_bound_is_clopper_and_pearsons():
    assert upper_bound(0, 20) == pytest.approx(1 - 0.05 ** (1 / 20))
    assert upper_bound(1, 10) == pytest.approx(0.3942, abs=1e-4)
    assert upper_bound(3, 3) == 1


def test_a_risk_of_one_in_twenty_takes_59_clean_runs():
    assert judged([level(140)] * 60).verdict == "shown"
    assert "not shown: about 49 more runs needed" in judged([level(140)] * 11).text


def test_trips_and_violations_count_against_the_limit():
    assert judged([level(140)] * 60, tripped=1).verdict == "not_shown"
    assert judged([level(140)] * 6 + [level(151)] * 5).verdict == "broken"


def test_noise_is_too_large_only_beside_the_margin():
    assert judged([level(145, 10, seed) for seed in range(21)], noise=10).verdict == "too_noisy"
    assert judged([level(125, 1, seed) for seed in range(61)], noise=1).verdict == "shown"


def test_runs_that_kept_the_limit_too_narrowly_to_count_are_not_said_to_have_broken_it():
    traces = [level(140, 1, seed) for seed in range(11)] + [level(149)] * 2
    assert "10 of 12 runs kept the limit clearly, and 2 more by less" in judged(traces, noise=1).text


def simulated(study, seeds):
    rig = make_rig(study)
    rig.connect()
    rig.claim()
    for seed in seeds:
        rig.write(study.space.present)
        rig.start(Run(str(seed), seed))
        samples, progress = [], None
        while progress is None or progress.phase != "completed":
            progress = rig.poll(1)
            samples += progress.samples
        yield Trace.of(samples)
    rig.close()


@pytest.mark.long
@pytest.mark.parametrize("sensor_noise", [0.0, 0.5])
def test_the_stated_confidence_holds_on_a_simulated_reactor(sensor_noise):
    """The truth is 600 runs with a noise-free reference sensor; each validation draws 30 of them."""
    narx = [0.0] * 14
    setting = {
        "experiment__steps": 3,
        "controller__horizon": 1,
        "rig__initial_spread": {"T_R": 1.0},
        "rig__noise": {"T_R": sensor_noise},
        "signals__T_R__noise": sensor_noise,
        "signals__true": {"range": [100, 150], "reference_for": "T_R"},
        "parameters__narx__present": narx,
        "parameters__backoff__present": 0,
        "constraints__temperature": {"signal": "T_R", "high": 150, "scope": "joint"},
    }
    population = list(simulated(quick_study(**setting), range(600)))
    limit = float(np.quantile([trace.columns["true"][1:].max() for trace in population], 0.8))
    setting["constraints__temperature"]["high"] = limit
    study = quick_study(**setting)
    objectives = np.array([float(objective_values(study, t.time_s, t.columns)) for t in population])

    draws = np.random.default_rng(0)
    bounds, covered = [], []
    for _ in range(300):
        first, *chosen = draws.integers(600, size=31)
        result = validate(
            study, 1, [population[i] for i in chosen], list(objectives[chosen]), 0, [population[first]]
        )
        bounds.append(result.constraints[0].upper_bound)
        covered.append(result.interval[0] <= objectives.mean() <= result.interval[1])
    # Two and a half standard errors of a share of 0.95 in 300 are 0.03.
    assert np.mean(np.array(bounds) >= 0.2) >= 0.92
    assert np.median(bounds) < (0.85 if sensor_noise else 0.45)
    assert 0.92 <= np.mean(covered) <= 0.99
