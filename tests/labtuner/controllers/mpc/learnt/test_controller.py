import shutil
from pathlib import Path

import numpy as np
import pytest
from guided_loops import Lag, loop_study

from labtuner.campaign.preflight import preflight
from labtuner.controller import make_controller
from labtuner.controllers.closed_loop import simulate
from labtuner.controllers.mpc.learnt import optimiser, quadratic_programme
from labtuner.errors import StudyError
from labtuner.log import Log
from labtuner.study import load_study

TUNING = {"backoff_scale": 1.0, "estimator_gain": 1.0, "freedom": 0.05}


def aim_of(**overrides):
    return make_controller(
        load_study("cstr_learnt", {k.replace("__", "."): v for k, v in overrides.items()})
    ).aim


def test_parameters_are_supplied_unless_they_are_stated_or_held():
    changes = {"controller.freedom": 0.1, "parameters.backoff_scale": {"low": 1, "high": 3}}
    space = load_study("cstr_learnt", changes).space
    assert space.names == ["backoff_scale", "estimator_gain"]
    assert space["backoff_scale"].high == 3


def test_a_batch_is_planned_for_its_end_although_the_controller_names_only_a_sample():
    aim = aim_of(controller__maximize="c_B", objective__maximize="3 * final(c_B) - integral(F) / 18")
    weights = aim.weights({"c_B": np.ones(41), "F": np.ones(41)})
    np.testing.assert_allclose(weights, [[0] * 40 + [-3], [1] * 40 + [0]], atol=1e-5)
    assert aim.judged_at_end


def test_limits_on_a_peak_and_on_a_final_value_are_kept_and_one_on_a_total_is_left_to_the_search():
    formulae = {"peak": "max(T_R)", "end": "final(c_B)", "total": "integral(F)"}
    aim = aim_of(constraints={name: {"expression": each, "high": 1} for name, each in formulae.items()})
    assert [(each.formula.text, each.only_at_end) for each in aim.limits] == [("T_R", False), ("c_B", True)]


@pytest.mark.parametrize(
    ("overrides", "key", "words"),
    [
        ({"controller.minimize": "F"}, "controller", "not both"),
        ({"controller.maximize": "c_b * F"}, "controller.maximize", "c_B"),
        ({"controller.maximize": "final(c_B) * F"}, "controller.maximize", "either"),
        ({"controller.maximize": "travel(F)"}, "controller.maximize", "nothing to plan for"),
        ({"controller.backoff": 0.1}, "controller.backoff", "backoff_scale"),
        ({"search.strategy": "bo"}, "search.strategy", "learns no model"),
        (
            {"rig": {"driver": "handshake", "url": "modbus://127.0.0.1:5020"}},
            "rig.driver",
            "sends it a model",
        ),
    ],
)
def test_what_it_cannot_do_is_refused_before_anything_is_sent(overrides, key, words):
    with pytest.raises(StudyError, match=words) as refusal:
        preflight(load_study("cstr_learnt", overrides))
    assert refusal.value.key == key


def probed(limit, tuning=TUNING):
    controller, constraints = {"kind": "learnt_mpc"}, {"hot": {"signal": "PV", "high": limit}}
    study = loop_study(controller=controller, parameters={}, constraints=constraints, search={})
    return simulate(study, make_controller(study), [tuning], Lag())


def test_without_a_model_it_takes_small_steps_and_gives_them_up_near_a_limit():
    free, guarded = probed(80), probed(22)
    assert 10 < free["OP"].max() <= 15
    assert np.count_nonzero(np.diff(free["OP"])) > 10
    assert guarded["PV"].max() < 22 < free["PV"].max()


def test_a_probe_repeats_its_steps_only_with_the_same_tuning():
    np.testing.assert_array_equal(probed(80)["OP"], probed(80)["OP"])
    assert np.mean(probed(80)["OP"] != probed(80, TUNING | {"estimator_gain": 1.3})["OP"]) > 0.3


def test_a_solve_that_does_not_converge_gives_the_safe_input_and_is_reported(tmp_path, monkeypatch):
    released = Path(__file__).parents[3] / "log" / "released_4afc125" / "learnt.sqlite"
    with Log.open(Path(shutil.copy(released, tmp_path))) as log:
        study, trial = log.study, log.trial(2)
    controller, logged = make_controller(study), trial.traces[0].columns
    controller.take_model(trial.model)
    measured = {name: logged[name][:1] for name in ("c_B", "T_R")}
    assert controller.batch([trial.tuning]).step(measured)["F"] != study.signals["F"].safe
    # The compiled solver keeps the bound that it was compiled with, so this runs its source.
    monkeypatch.setattr(quadratic_programme, "_MOST_ITERATIONS", 2)
    monkeypatch.setattr(optimiser, "solve", quadratic_programme.solve.py_func)
    batch = controller.batch([trial.tuning])
    assert batch.step(measured)["F"] == study.signals["F"].safe
    assert batch.failed.all()
