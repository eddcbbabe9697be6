from dataclasses import replace

import numpy as np
import pytest
from guided_loops import Lag, loop_study, trial_of

from labtuner.records import Trial
from labtuner.search.repeatability import COST, sensor_scatter, traces_repeat
from labtuner.search.trace_noise import visible_noise

UNLOGGED_OUTPUT = {
    "signals": {"PV": {"range": [20, 80]}, "SP": {"range": [20, 80]}},
    "controller": {"kind": "pid", "runs_in": "plc"},
}


class Disturbed(Lag):
    """It starts the same every time and has a perfect sensor, but its load wanders."""

    def advance(self, inputs):
        super().advance(inputs)
        self.value = self.value + self.random.normal(0, 0.02)


class InTenths(Lag):
    """Read from an integer register, so that different runs begin with the very same readings."""

    def measure(self):
        return {"PV": super().measure()["PV"].round(1)}


def traces_of(study, plant_of, count):
    return [trial_of(study, n, {"Kp": n, "Ti": 40}, plant_of(n)).traces[0] for n in range(1, count + 1)]


@pytest.mark.parametrize("sections", [{}, UNLOGGED_OUTPUT])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("plant_of", "repeats"),
    [
        (lambda seed: Lag(), True),
        (lambda seed: Lag(noise=0.005, seed=seed), False),
        (lambda seed: Disturbed(seed=seed), False),
        (lambda seed: InTenths(noise=0.01, seed=seed), False),
    ],
)
def test_small_noise_that_the_study_does_not_state_is_seen(sections, count, plant_of, repeats):
    study = loop_study(**sections)
    assert traces_repeat(study, traces_of(study, plant_of, count)) == repeats


def test_one_short_trace_does_not_show_that_there_is_no_noise():
    study = loop_study()
    (trace,) = traces_of(study, lambda seed: Lag(), 1)
    short = replace(trace, time_s=trace.time_s[:8], columns={n: v[:8] for n, v in trace.columns.items()})
    assert not traces_repeat(study, [short])


def test_the_size_of_small_noise_is_estimated():
    study = loop_study(objective={"minimize": "final(PV)"})
    traces = traces_of(study, lambda seed: Lag(noise=0.02, seed=seed), 3)
    assert np.mean([visible_noise(study, trace, "PV") for trace in traces]) == pytest.approx(0.02, rel=0.3)
    assert sensor_scatter(study, [Trial(1, {}, "completed", traces=traces)])[COST] == pytest.approx(
        0.02, rel=0.5
    )
