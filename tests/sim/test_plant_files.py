import math

import pytest
from control_cases import experiment
from labtuner.sim.tags import PlantTags
from studies import quick_study

from labtuner.errors import StudyError

GOOD = """\
import casadi, math
states = {"T": 20.0}
inputs = ["OP"]
constants = {"lag": 10.0}
def derivatives(x, u, p):
    return {"T": (u.OP - x["T"]) / p.lag}
def outputs(x, p):
    return {"PV": 2 * x.T}
"""


def study_with(tmp_path, text, **overrides):
    (tmp_path / "plant.py").write_text(text, encoding="utf-8")
    return quick_study("heater", rig__plant=str(tmp_path / "plant.py"), rig__noise={}, **overrides)


def test_a_file_gives_the_plant_and_the_study_its_constants(tmp_path):
    tags = PlantTags(study_with(tmp_path, GOOD, rig__constants={"lag": 5}))
    tags.advance(5)
    assert tags.read(["PV"])["PV"] == pytest.approx(40 / math.e)


def test_the_example_finds_its_plant_beside_the_study():
    study = quick_study("tanks", experiment__steps=200)
    trace = experiment(study, {"Kp": 4, "Ki": 0.05, "anti_windup": 0}).traces[0]
    # At rest the pump makes up for Torricelli's outflow.
    assert trace.columns["pump"][-50:].mean() == pytest.approx(4 * math.sqrt(15) / 0.3, rel=0.02)


def test_a_plant_that_blows_up_trips_the_trial(tmp_path):
    runaway = GOOD.replace('(u.OP - x["T"]) / p.lag', "x.T**2")
    trial = experiment(study_with(tmp_path, runaway))
    assert trial.status == "tripped"
    assert "PV" in trial.trip


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def derivatives(x, u, p):", "def derivatives(x, u, p)", "plant.py, line 5: expected ':'"),
        ("import casadi, math", "import no_such_package", "line 1: ModuleNotFoundError"),
        ("import casadi, math", "raise SystemExit(3)", "line 1: SystemExit"),
        ("p.lag", "p.lagg", "line 6: 'lagg' is not among the constants; did you mean 'lag'"),
        ("states =", "state =", "states = "),
        ("20.0", "'warm'", "finite numbers"),
        ('["OP"]', '"OP"', "inputs = "),
        ("def derivatives", "def rates", "define derivatives"),
        ('{"T": 20.0}', '{"T": 20.0, "S": 0}', "nothing for the state 'S'"),
        ('return {"T":', 'return {"t":', "did you mean 'T'"),
        ('{"PV": 2 * x.T}', "[2 * x.T]", "must return a dict"),
        ('{"PV": 2 * x.T}', '{"T": x.T}', "names two"),
        ("2 * x.T", "casadi.vertcat(x.T, x.T)", "one number"),
        ("2 * x.T", "math.exp(x.T)", "casadi.exp"),
        ("2 * x.T", "max(x.T, 0)", "line 8: .*casadi.if_else"),
        ("2 * x.T", "casadi.SX.sym('z')", "'z' is a symbol of its own"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(tmp_path, old, new, message):
    with pytest.raises(StudyError, match=message) as raised:
        PlantTags(study_with(tmp_path, GOOD.replace(old, new)))
    assert raised.value.key == "rig.plant"


def test_a_missing_file_says_where_it_was_looked_for():
    with pytest.raises(StudyError, match=r"nowhere\.py.*study's folder"):
        PlantTags(quick_study(rig__plant="nowhere.py"))
