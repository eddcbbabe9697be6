import numpy as np
import pytest
from control_cases import answers, experiment
from scipy.signal import cont2discrete, lfilter
from studies import quick_study

from labtuner.controller import make_controller
from labtuner.controllers.closed_loop import simulate

ISA = {"Kp": 2.0, "Ti": 40.0, "Td": 6.0}
PARALLEL = {name: {"low": 0, "high": 50} for name in ("Kp", "Ki", "Kd")}
ERRORS = np.r_[0, np.random.default_rng(0).normal(0, 0.5, 50)]


def outputs(tuning, setpoints, measurements, **options):
    overrides = {
        key if key == "parameters" else f"controller__{key}": value for key, value in options.items()
    }
    history = [{"SP": sp, "PV": pv} for sp, pv in np.broadcast(setpoints, measurements)]
    return np.array([each["OP"] for each in answers(quick_study("heater", **overrides), tuning, history)])


def test_within_its_limits_it_is_the_textbook_transfer_function():
    gain, integral_s, derivative_s = ISA.values()
    lag = [derivative_s / 8, 1]
    above = gain * np.polyadd(np.polymul([integral_s, 1], lag), [derivative_s * integral_s, 0, 0])
    (top,), bottom, _ = cont2discrete((above, np.polymul([integral_s, 0], lag)), 2, "backward_diff")
    got = outputs(ISA, 40, 40 - ERRORS, initial_output=50, filter=8)
    np.testing.assert_allclose(got, 50 + lfilter(top, bottom, ERRORS))


@pytest.mark.parametrize(
    ("tuning", "options", "sign"),
    [
        ({"Kp": 2, "Ki": 0.05, "Kd": 12}, {"form": "parallel", "parameters": PARALLEL}, 1),
        ({"Kp": 2, "Ti": 40 / 60, "Td": 0.1}, {"time_unit_s": 60}, 1),
        ({**ISA, "Kp": 1}, {"gain_factor": 2}, 1),
        (ISA, {"action": "Direct"}, -1),
    ],
)
def test_other_forms_and_units_give_the_same_loop(tuning, options, sign):
    expected = outputs(ISA, 40, 40 - ERRORS, initial_output=50)
    np.testing.assert_allclose(
        outputs(tuning, 40, 40 - sign * ERRORS, initial_output=50, **options), expected
    )


def test_a_set_point_step_moves_the_output_by_its_weight_and_gives_no_derivative_kick():
    without_integral = {**ISA, "Ti": 0}
    assert outputs(without_integral, [40, 45, 45], 40, setpoint_weight=0.5).tolist() == [0, 5, 5]
    assert outputs(without_integral, [40, 45], 40, derivative_weight=1)[1] == pytest.approx(10 + 60 / 2.6)


@pytest.mark.parametrize(
    ("method", "recovers"), [("clamp", True), ("back_calculation", True), ("none", False)]
)
def test_anti_windup_leaves_the_limit_as_soon_as_the_error_turns(method, recovers):
    got = outputs({**ISA, "Td": 0}, [60] * 200 + [38], 40, anti_windup=method, output_high=70)
    assert got[199] == got.max() == 70
    assert (got[200] < 70) == recovers


def test_a_tuned_choice_means_its_name_whatever_its_position():
    choice = {"choices": ["none", "clamp"]}
    study = quick_study("heater", parameters__anti_windup=choice)
    history = [{"SP": 80, "PV": 20}] * 50 + [{"SP": 20, "PV": 25}]
    wound_up, clamped = (answers(study, {**ISA, "anti_windup": at}, history)[-1]["OP"] for at in (0, 1))
    assert (wound_up, clamped) == (100, 0)


def test_the_integral_brings_the_heater_to_its_set_point():
    trace = experiment(quick_study("heater"), {"Kp": 2, "Ti": 60, "Td": 3}).traces[0]
    assert trace.columns["PV"][-20:].mean() == pytest.approx(45, abs=0.1)
    assert trace.columns["OP"][-20:].mean() == pytest.approx(25 / 0.8, abs=0.5)


class Still:
    def measure(self):
        return {"PV": np.array([45.0])}

    def advance(self, inputs):
        pass


@pytest.mark.parametrize("logged", [None, {"range": [0, 80], "input": True}])
def test_a_plcs_loop_can_be_simulated_whether_or_not_its_output_is_logged(logged):
    study = quick_study("heater", rig__driver="tags", controller__runs_in="plc", signals__OP=logged)
    controller = make_controller(study)
    assert controller.input_ranges == {"OP": (0, 80 if logged else 100)}
    columns = simulate(study, controller, [ISA], Still(), settled={"OP": np.array([31.0])})
    assert set(columns["OP"][0]) == {31}
