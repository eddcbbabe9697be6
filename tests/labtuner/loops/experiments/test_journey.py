"""Going gently to an operating point, stepping there, and coming back; or turning back."""

from dataclasses import replace

import numpy as np
import pytest
from planned_trials import as_if_real, run_planned

from labtuner.loops.experiments.journey_trace import at_the_point, turned_back
from labtuner.scoring.bands import Bands
from labtuner.study import load_study


def loop(gain=1.8, changes=None, **options):
    """With a step of 5 and a band of 12, at a set-point of 20."""
    plant = {"gain": 1, "lags_s": [2, 0.4], "dead_time_s": 0.4, "scan_s": 0.05} | options
    initial = {"SP": 20, "OP": 20, "Kp": gain, "Ti": 1.7, "Td": 0}
    return load_study("loop", {"rig.options": plant, "rig.initial": initial} | (changes or {}))


def travel(study, points, tags=None):
    plan = replace(study.first_plan(), operating_points=points if study.loops else {"": points})
    trace, trip, _ = run_planned(study, plan, tags or as_if_real(study))
    return trace, trip, at_the_point(study, plan, trace), turned_back(study, plan, trace, trip)


@pytest.mark.parametrize("gain", [0.5, 1.8])
def test_it_goes_gently_steps_from_rest_at_the_point_and_comes_back(gain):
    trace, trip, there, _ = travel(loop(gain), 45)
    setpoint, error = trace.columns["SP"], trace.columns["SP"] - trace.columns["PV"]
    assert not trip
    assert np.abs(np.diff(setpoint)).max() <= 5
    assert np.abs(error[setpoint < 44]).max() < 12 / 2
    assert (setpoint[-1], abs(error[-1]) < 2) == (20, True)
    assert there.time_s[0] == 0
    assert sorted(set(there.columns["SP"])) == pytest.approx([45, 50], abs=0.1)
    assert there.columns["PV"][0] == pytest.approx(45, abs=0.6)


def test_it_turns_back_before_an_equal_percentage_valve_makes_the_loop_unstable():
    trace, trip, there, turned = travel(loop(6, valve="equal_percentage"), 80)
    assert trip.startswith(
        f"turned back at SP = {turned.reached['']:.4g} on the way to SP = 80, because PV began"
    )
    assert (there, turned.cause) == (None, "oscillation")
    assert np.abs(trace.columns["SP"] - trace.columns["PV"]).max() < 12 / 2
    assert trace.columns["SP"][-1] == 20


@pytest.mark.parametrize(
    ("study", "cause", "reached"),
    [(loop(changes={"loop.op_range": [0, 40]}), "limit", 40), (loop(setpoint_limits=[0, 35]), "lag", 35)],
)
def test_it_turns_back_where_pv_cannot_be_taken(study, cause, reached):
    trace, _, there, turned = travel(study, 60)
    assert (there, turned.cause, trace.columns["SP"][-1]) == (None, cause, 20)
    assert turned.reached[""] == pytest.approx(reached, abs=5)


def test_a_plc_that_limits_the_tag_is_named_and_not_taken_for_an_operator():
    study = loop()
    tags = as_if_real(study)
    advance = tags.advance
    tags.advance = lambda s: (tags.write({"SP": min(tags.read(["SP"])["SP"], 33)}), advance(s))
    trace, trip, _, _ = travel(study, 60, tags)
    assert trip.endswith("the PLC holds SP at 33")
    assert trace.columns["SP"][-1] == 20


def test_it_stays_within_the_range_of_the_set_point():
    trace, trip, there, _ = travel(loop(changes={"signals.SP.range": [0, 34]}), 32)
    assert not trip
    assert trace.columns["SP"].max() == 32
    assert there.columns["SP"].min() == pytest.approx(27, abs=0.1)


def test_the_band_moves_along_and_a_slaves_too():
    study = load_study("cascade", {"loops.jacket.band": 12, "rig.initial.reactor_Ti": 3})
    trace, trip, there, _ = travel(study, {"reactor": 75})
    assert not trip
    assert there.columns["jacket_PV"].min() > trace.columns["jacket_PV"][0] + 12
    bands = Bands(
        study,
        replace(study.first_plan(), operating_points={"reactor": 75}),
        {"reactor_SP": 60, "jacket_SP": 50},
    )
    assert bands.limits({"reactor_SP": 66, "jacket_SP": 57}) == {
        "reactor_PV": (54, 78),
        "jacket_PV": (45, 69),
    }
    assert bands.limits({"reactor_SP": 72, "jacket_SP": 57})["reactor_PV"] == (63, 87)


def test_pv_that_leaves_the_moving_band_trips_though_it_is_between_home_and_the_point():
    study = loop()
    tags = as_if_real(
        study, lambda time_s, values: values | ({"PV": 25.0} if values.get("SP", 0) > 45 else {})
    )
    tags.simulated = True
    assert travel(study, 60, tags)[1].startswith("PV reached 25, outside its trip limits 33")
