import numpy as np
import pytest
from labtuner.sim.plc import simulated_tags
from simulated_loops import MANUAL, loop_study, record

from labtuner.errors import RigError, StudyError
from labtuner.study import load_study

IN_MANUAL = {"rig.mode": "auto", "rig.initial.auto": 0}

TWO_TANKS = """
states = {"reactor_PV": 60.0, "jacket_PV": 50.0}
inputs = ["jacket_OP", "DV"]

def derivatives(x, u, p):
    return {"jacket_PV": 5 + u.jacket_OP - x.jacket_PV, "reactor_PV": x.jacket_PV + u.DV - x.reactor_PV}
"""


def plc(example, changes=None):
    return simulated_tags(load_study(example, {"rig.noise": {}, **(changes or {})}))


def after(tags, seconds, names, **written):
    tags.write(written)
    tags.advance(seconds)
    return list(tags.read(names).values())


def test_each_pv_of_the_column_is_the_sum_of_its_delayed_paths():
    tags = plc("column", IN_MANUAL | {"rig.options.DV": {"start": 2, "steps": [[10, 1]]}})

    def lag(gain, lag_s, since_s):
        return gain * (1 - np.exp(-since_s / lag_s))

    assert after(tags, 20, ["top_PV", "bottom_PV", "top_DV", "bottom_DV"], top_OP=2.05) == pytest.approx(
        [94 + lag(1.28, 16.7, 19) + lag(3.8, 14.9, 1.9), 5 + lag(0.66, 10.9, 13) + lag(4.9, 13.2, 6.6), 3, 3]
    )


def test_the_reactor_follows_its_jacket_as_two_lags_in_series_do():
    paths = {name: {"lags_s": [2], "dead_time_s": 0.13} for name in ("jacket", "reactor")}
    tags = plc("cascade", IN_MANUAL | {"rig.options.loops": paths})
    time = (3 - 0.26) / 2
    expected = 60 + 10 * (1 - (1 + time) * np.exp(-time))
    assert after(tags, 3, ["reactor_PV"], jacket_OP=55) == pytest.approx([expected], abs=0.002)


def test_a_master_drives_its_slaves_setpoint_and_overwrites_what_is_written_there():
    tags = plc("cascade", {"rig.options.loops.jacket.setpoint_span": [0, 200]})
    assert after(tags, 0.05, ["jacket_SP", "reactor_OP"], jacket_SP=70) == pytest.approx([70, 35])
    assert after(tags, 0.05, ["jacket_SP"], jacket_SP=10)[0] == pytest.approx(70, abs=0.1)
    names = ["reactor_PV", "jacket_PV", "jacket_SP", "reactor_OP", "jacket_OP"]
    assert after(tags, 200, names, reactor_SP=64) == pytest.approx([64, 54, 54, 27, 50], abs=0.01)
    with pytest.raises(RigError, match="automatic"):
        tags.write({"jacket_OP": 1})


def test_a_fault_belongs_to_its_own_loop():
    tags = plc(
        "cascade",
        {"rig.options.loops.reactor.load_steps": [[0, 2]], "rig.options.loops.jacket.resolution": 4},
    )
    reactor, jacket = after(tags, 3, ["reactor_PV", "jacket_PV"])
    assert 60.3 < reactor < 62
    assert jacket % 4 == 0


def test_a_plant_file_may_have_several_loops_and_a_disturbance(tmp_path):
    (tmp_path / "two.py").write_text(TWO_TANKS)
    options = {"DV": {"start": 10, "steps": [[1, 3]]}}
    tags = plc("cascade", {"rig.plant": str(tmp_path / "two.py"), "rig.options": options})
    assert after(tags, 120, ["reactor_PV", "jacket_PV", "jacket_DV"]) == pytest.approx([60, 47, 13], abs=0.01)


@pytest.mark.parametrize(
    ("options", "change_of_flow"),
    [
        ({"valve": "equal_percentage", "rangeability": 30}, 100 * (30**-0.2 - 30**-0.6)),
        ({"valve": "quick_opening"}, 100 * (0.8**0.5 - 0.4**0.5)),
        ({"split_at": 50, "gain_below": 4}, 4 * 10 + 30),
    ],
)
def test_a_valve_has_its_characteristic(options, change_of_flow):
    tags = simulated_tags(loop_study(noise=0, changes=MANUAL, lags_s=[1], **options))
    assert after(tags, 30, ["PV"], OP=80) == pytest.approx([50 + 2 * change_of_flow])


def test_damped_noise_has_the_stated_size_and_lasts_as_long_as_the_damping():
    study = loop_study(noise=0.8, changes=MANUAL, damping_s=2)
    pv = record(study, [40], "OP", hold_s=4000, sample_s=2).columns["PV"]
    assert pv.std() == pytest.approx(0.8, rel=0.08)
    assert np.corrcoef(pv[1:], pv[:-1])[0, 1] == pytest.approx(np.exp(-1), abs=0.07)


@pytest.mark.parametrize(
    ("key", "value", "blamed"),
    [
        ("rig.options.gain", 2, ""),
        ("rig.options.loops.jackit", {}, ""),
        ("rig.options.loops.reactor.stiction", 1, ""),
        ("rig.options.loops.reactor.setpoint_span", [0, 1], ""),
        ("rig.options.loops.jacket.rangeability", 30, ""),
        ("rig.options.loops.jacket.paths.DV", {}, ""),
        ("rig.options.loops.jacket.paths.reactor_OP", {}, ""),
        ("rig.options.loops.jacket.paths.jacket_OP", {}, ""),
        ("rig.options.loops.jacket", {"paths": {"reactor_PV": {}}}, "rig.options.loops.reactor.gain"),
        ("rig.initial.jacket_Kp", None, ""),
        ("rig.plant", "heater", ""),
    ],
)
def test_a_mistake_is_refused_by_its_key(key, value, blamed):
    with pytest.raises(StudyError) as refusal:
        plc("cascade", {key: value})
    assert refusal.value.key == (blamed or key)
