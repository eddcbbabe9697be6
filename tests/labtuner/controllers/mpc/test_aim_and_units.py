"""An MPC's moves depend neither on its aim's zero and scale, nor on the signals' units."""

import numpy as np
import pytest
from control_cases import answers

from labtuner.controller import make_controller
from labtuner.controllers.mpc import multiple_shooting
from labtuner.study import load_study, parse_study

# The level has the unit `per` metres, and the valve `of` its travel.
TANK = """
states = {{"level": {per}}}
inputs = ["valve"]
constants = {{"rate": 0.1}}
def derivatives(x, u, p):
    return {{"level": p.rate * (3 * {per} * u.valve / {of} - x.level**2 / {per})}}
"""
STUDY = """
format = 1
rig = {{ driver = "sim", plant = "model.py", speed = "max" }}
experiment = {{ sample_time_s = 2, steps = 20 }}
controller = {{ kind = "graybox_mpc", model = "model.py", maximize = "{aim}", move_weight = 0.1 }}
parameters = {{ rate = {{ low = 0.05, high = 0.2 }} }}
objective = {{ maximize = "max(level)" }}
constraints = {{ full = {{ signal = "level", high = {high} }} }}
search = {{ strategy = "best_measured" }}
signals.level = {{ range = [0, {top}] }}
signals.valve = {{ range = [0, {of}], input = true, safe = 0 }}
"""


def tank_moves(folder, aim, written="{}", per=1.0, of=1.0):
    (folder / "model.py").write_text(TANK.format(per=per, of=of), encoding="utf-8")
    aim = written.format(aim.format(f"level / {per} - 0.3 * (valve / {of})^2"))
    study = parse_study(STUDY.format(aim=aim, high=1.3 * per, top=2 * per, of=of), folder, "tank.toml")
    history = [{"level": per * level} for level in (1.0, 1.15, 1.25, 1.32, 1.28)]
    return [each["valve"] / of for each in answers(study, {"rate": 0.1}, history)]


@pytest.mark.parametrize("solver", ["iterative LQR", "interior point", "IPOPT"])
def test_a_gray_box_mpc_makes_the_same_moves(tmp_path, monkeypatch, solver):
    aim = "{}" if solver == "iterative LQR" else "mean({})"
    if solver == "IPOPT":
        monkeypatch.setattr(multiple_shooting, "column_code", lambda *_: None)
        monkeypatch.setattr(multiple_shooting, "_methods", multiple_shooting._Methods)
    plain = tank_moves(tmp_path, aim)
    assert np.ptp(plain) > 0.05
    assert tank_moves(tmp_path, aim, "1e-6 * (({}) + 27315)") == pytest.approx(plain, abs=1e-5)
    assert tank_moves(tmp_path, aim, per=1e-3, of=100.0) == pytest.approx(plain, abs=1e-5)


@pytest.mark.parametrize(("zero", "scale"), [(0, 1), (273.15, 1), (1e6, 1e-9)])
@pytest.mark.parametrize("made", [0.0, 2.0])
def test_the_learnt_mpcs_weights_are_the_aims_derivative(zero, scale, made):
    formula = f"{scale} * ((final(c_B) - 3)^2 + {zero})"
    aim = make_controller(load_study("cstr_learnt", {"controller.maximize": formula})).aim
    weights = aim.weights({"c_B": np.full(41, made)})
    np.testing.assert_allclose(weights / scale, [[0] * 40 + [-2 * (made - 3)]], rtol=1e-12)
