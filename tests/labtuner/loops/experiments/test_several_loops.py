"""Experiments on several loops: in turns or together, within the bands, with each loop watched."""

import numpy as np
import pytest
from labtuner.sim.plc import simulated_tags
from planned_trials import as_if_real, run_planned

from labtuner.campaign.kind import tags_rig
from labtuner.campaign.plausibility import doubts
from labtuner.errors import RigError, StudyError, VoidError
from labtuner.loops.records import Plan
from labtuner.scoring.scores import trial_result
from labtuner.study import load_study

TOGETHER = Plan([], [2, 30, 30, 30], 0.5, offsets_by_loop={"top": [0, 1, -1, 0], "bottom": [0, 0, 1, 0]})


def levels(trace, name):
    column = trace.columns[name]
    return list(column[np.r_[True, np.diff(column) != 0]])


def step_times_s(trace, name):
    return trace.time_s[1:][np.diff(trace.columns[name]) != 0]


def test_the_loops_take_turns_and_the_second_waits_until_the_first_has_calmed_down():
    study = load_study("column")
    trace, trip, _ = run_planned(study, tags=as_if_real(study))
    assert (levels(trace, "top_SP"), levels(trace, "bottom_SP")) == ([94, 95, 94], [5, 6, 5])
    begins_s = step_times_s(trace, "bottom_SP")[0]
    assert begins_s > step_times_s(trace, "top_SP")[-1]
    assert abs(np.interp(begins_s, trace.time_s, trace.columns["bottom_PV"]) - 5) < 0.4
    assert trial_result(study, [trace], trip)[0] == "completed"


def test_a_slaves_set_point_is_never_written_and_its_response_is_sampled():
    slow = {"rig.options.loops.reactor.lags_s": [300, 50], "rig.initial.reactor_Ti": 300}
    study = load_study("cascade", slow | {"rig.initial.reactor_Kp": 2, "rig.options.scan_s": 0.2})
    trace, trip, writes = run_planned(study, tags=as_if_real(study))
    assert not trip
    assert {each.name for each in writes} == {"reactor_SP"}
    assert trace.time_s[-1] > 200
    assert np.diff(trace.time_s).max() < 0.5, "the jacket's lag is 1 s"


def test_a_step_that_would_take_a_slave_out_of_its_band_is_made_smaller():
    trace, trip, _ = run_planned(load_study("cascade", {"rig.initial.reactor_Kp": 3, "loops.jacket.band": 8}))
    assert not trip
    assert np.abs(trace.columns["jacket_PV"] - 50).max() < 4
    assert 0 < abs(levels(trace, "reactor_SP")[-2] - 60) < 3


def test_a_step_that_takes_an_output_to_its_limit_goes_the_other_way():
    trace, trip, _ = run_planned(load_study("cascade", {"rig.initial.jacket_OP": 98}))
    assert not trip
    assert levels(trace, "reactor_SP") == [60, 63, 60, 57, 60]


def test_with_holds_the_loops_move_together():
    trace, _, _ = run_planned(load_study("column"), TOGETHER)
    assert (levels(trace, "top_SP"), levels(trace, "bottom_SP")) == ([94, 95, 93, 94], [5, 6, 5])
    assert step_times_s(trace, "top_SP") == pytest.approx([2, 32, 62], abs=2)
    assert list(step_times_s(trace, "bottom_SP")) == list(step_times_s(trace, "top_SP")[1:])


def test_planned_steps_are_halved_when_a_neighbour_nears_its_band():
    study = load_study("column", {"loops.bottom.band": 0.55, "loops.bottom.step": 0.1})
    trace, trip, _ = run_planned(study, TOGETHER)
    assert not trip
    assert levels(trace, "top_SP") == [94, 95, 94.5, 93.5, 94]


def test_a_slave_trips_round_the_set_point_that_was_found():
    study = load_study("cascade", {"rig.initial.jacket_Kp": 40, "loops.jacket.band": 2})
    assert run_planned(study)[1].endswith("outside its trip limits 48 to 52")


@pytest.mark.parametrize(
    ("shown", "reason"),
    [
        ({"jacket_OP": 45.0}, "in the loop jacket, OP stayed at 45"),
        ({"jacket_PV": 50.5}, "jacket_PV froze at 50.5"),
        ({"reactor_SP": 66.0}, "someone else moved reactor_SP"),
    ],
)
def test_a_fault_in_any_loop_makes_the_experiment_void_and_names_it(shown, reason):
    study = load_study("cascade", {"rig.options.scan_s": 0.02})
    since_s = 0 if "jacket_OP" in shown else 9
    tags = as_if_real(study, lambda time_s, values: values | (shown if time_s >= since_s else {}))
    with pytest.raises(VoidError, match=reason):
        run_planned(study, tags=tags)


def test_each_loop_may_have_a_mode_tag_of_its_own():
    modes = {"rig.mode": "auto", "loops.jacket.mode": "jacket_mode", "loops.jacket.automatic": 3}
    assert not run_planned(load_study("cascade", modes))[1]
    with pytest.raises(VoidError, match="in the loop jacket, jacket_mode reads 1 and not 3"):
        run_planned(load_study("cascade", modes | {"rig.initial.jacket_mode": 1}))
    with pytest.raises(StudyError, match=r"write it as rig\.mode"):
        load_study("loop", {"loop.mode": "auto"})


def test_a_measured_disturbance_that_fails_does_not_spoil_the_experiment():
    study = load_study("column")
    tags = as_if_real(study, lambda time_s, values: values | ({"top_DV": np.nan} if time_s > 9 else {}))
    assert not run_planned(study, TOGETHER, tags)[1]


def test_a_slave_on_a_local_set_point_voids_the_experiment_before_its_master_winds_up():
    study = load_study("cascade")
    tags = as_if_real(study, lambda _, values: values | {"jacket_SP": 50.0})
    with pytest.raises(
        VoidError, match=r"jacket_SP stayed at 50 while reactor_OP moved.*is the cascade closed"
    ):
        run_planned(study, tags=tags)


def test_a_scaled_set_point_cannot_stand_in_for_its_masters_output():
    overrides = {"rig.options.loops.jacket.setpoint_span": [0, 500], "rig.initial.jacket_SP": 250}
    plc = simulated_tags(load_study("cascade", overrides))
    url = {"rig.driver": "tags", "rig.url": "modbus://127.0.0.1:5020", "rig.options": None}
    study = load_study("cascade", url | {"rig.tags.reactor_OP": None})
    rig = tags_rig(study, plc)
    with pytest.raises(RigError, match=r"nothing was written.*jacket_SP reads 250.*give reactor_OP a tag"):
        doubts(study, rig, rig.read())
