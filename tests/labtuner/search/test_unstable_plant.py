"""A plant that rests safely under its safe input, and pays most where it is unstable."""

import pytest

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.study import parse_study

# Heat is released as exp(x) and lost as x. Beyond x = 2 no constant input holds it.
PLANT = """
import casadi
states = {"x": 0.16}
inputs = ["u"]
def derivatives(x, u, p):
    return {"x": (casadi.exp(casadi.fmin(x.x, 5) - 2) - x.x + u.u) / 10}
"""
STUDY = """
format = 1
rig = { driver = "sim", plant = "plant.py", speed = "max", noise = { x = 0.005 } }
experiment = { sample_time_s = 1, steps = 80 }
controller = { kind = "learnt_mpc", maximize = "x" }
objective = { maximize = "mean(x)" }
constraints.hot = { signal = "x", high = 3 }
search = { budget = 9 }
[signals]
x = { range = [-1, 4], noise = 0.005 }
u = { range = [-2, 3], input = true, safe = 0 }
"""


@pytest.mark.long
def test_the_limit_is_neared_in_steps_and_the_plant_is_held_where_it_is_unstable(tmp_path):
    (tmp_path / "plant.py").write_text(PLANT, encoding="utf-8")
    simulation = simulate_campaign(parse_study(STUDY, tmp_path))
    highest = [trial.traces[0].columns["x"].max() for trial in simulation.trials]
    assert highest[1] < 2
    assert max(highest) < 3.1
    assert simulation.recommended().traces[0].columns["x"][-40:].min() > 2.5
