import math

import numpy as np
import pytest
from labtuner.gui.backend.trend import TrendData

from labtuner.records import Trace

NOON = 1_800_000_000.0


def ramp(samples, sample_s=1.0):
    return Trace(sample_s * np.arange(samples), {"PV": np.arange(samples, dtype=float)})


def test_thinning_keeps_a_single_spike_and_a_gap_in_eight_hours():
    trend, hours = TrendData(), Trace(0.1 * np.arange(144_000), {"PV": np.zeros(144_000)})
    hours.columns["PV"][77_777] = 9
    trend.add_samples(1, 1, 0, hours, NOON)
    trend.interrupt()
    trend.add_samples(2, 1, 0, hours, NOON + 15_000)

    time_s, values = trend.thinned("PV", *trend.span_s, 1000)

    assert len(values) <= 3003 and np.isnan(values).sum() == 1
    assert time_s[values == 9] - trend.span_s[0] == pytest.approx([7777.7, 15_000 + 7777.7], abs=32)


def test_readings_and_experiments_share_the_plants_time():
    trend = TrendData()
    trend.set_pace(20, stands_still=False)
    trend.add(NOON, {"PV": 1})
    trend.add_samples(1, 1, 0, ramp(41), NOON + 5)
    trend.add(NOON + 6, {"PV": 2, "SP": 3})

    assert [(mark.start_s, mark.end_s) for mark in trend.marks] == [(60, 100)]
    assert trend.span_s == (0, 120) and trend.value("SP") == 3 and math.isnan(trend.value("SP", 50))


def test_a_log_that_is_read_again_adds_only_what_is_new_and_time_never_goes_back():
    trend = TrendData()
    for trial, samples in ((1, 10), (1, 10), (2, 3), (1, 10), (2, 8)):
        trend.add_logged(trial, 1, ramp(samples), NOON)

    time_s, values = trend.thinned("PV", *trend.span_s, 1000)
    assert list(values[~np.isnan(values)]) == [*range(10), *range(8)]
    assert np.diff(time_s).min() >= 0


def test_after_a_day_the_oldest_samples_and_their_marks_go():
    trend = TrendData()
    trend.set_pace(math.inf, stands_still=True)
    for trial in range(1, 31):
        trend.add_samples(trial, 1, 0, ramp(100_000), NOON)

    assert 7 <= len(trend.marks) <= 12 and trend.marks[-1].trial == 30
    assert trend.value("PV") == 99_999


def test_a_held_reading_of_a_sampled_signal_is_no_new_sample():
    trend = TrendData()
    for second, value in enumerate((0.1, 0.1, 0.1, 0.2, 0.2)):
        trend.add(second, {"C": value}, sampled=["C"])
    _, drawn = trend.thinned("C", *trend.span_s, 100)
    assert list(drawn[np.isfinite(drawn)]) == [0.1, 0.2]
