import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from guided_loops import Lag, loop_study, response, switching
from studies import ScriptedOperator
from zeromq_bench import Bench, ZmqServer

from labtuner import api
from labtuner.campaign.campaign import Campaign
from labtuner.controller import begin, make_controller
from labtuner.errors import RigError
from labtuner.log import Log
from labtuner.records import Trace
from labtuner.rig import make_rig
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import load_study

# The most that any feed profile makes: see benchmarks/cstr_case.py.
CEILING_MOL = 30.972
QUICK = {"rig.speed": "max", "search.budget": 7}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A campaign on a served reactor, and then a validation of its reopened log."""
    path, served = tmp_path_factory.mktemp("learnt") / "log.sqlite", load_study("cstr_learnt", QUICK)
    bench = Bench(served, make_rig(served), "zmq://127.0.0.1:0", ZmqServer)
    try:
        with Campaign.create(
            load_study("cstr_learnt", QUICK, bench.url), path, ScriptedOperator()
        ) as campaign:
            campaign.run()
        with Campaign.open(path, ScriptedOperator()) as campaign:
            campaign.validate(1)
            campaign.apply()
    finally:
        bench.stop()
    with Log.open(path) as log:
        yield log


def test_the_reactor_is_learnt_from_its_safe_feed_without_going_far_beyond_the_limit(finished):
    trials = finished.trials(traces=True)
    best = trials[finished.advice().recommendation.trial - 1]
    assert trials[0].model is None
    assert best.score.feasible
    assert best.score.objective > 0.9 * CEILING_MOL  # The best constant feed makes 85%.
    assert min(trial.score.margins["temperature"] for trial in trials) > -1.0
    backoffs = [np.mean(trial.model.backoffs["temperature.high"]) for trial in trials[1:7]]
    assert backoffs[-1] < max(backoffs[:3]) / 2


def test_a_validation_over_zeromq_repeats_the_trial_digit_for_digit(finished):
    repeat = finished.trials(traces=True)[-1]
    tested = finished.trial(repeat.repeats)
    assert finished.applied == tested.number
    assert repeat.model == tested.model
    np.testing.assert_array_equal(repeat.traces[0].columns["F"], tested.traces[0].columns["F"])


def test_the_json_export_holds_each_trials_model(finished, tmp_path):
    api.export(finished.path, tmp_path / "out.json")
    trials = json.loads((tmp_path / "out.json").read_text(encoding="utf-8"))["trials"]
    assert trials[3]["model"] == asdict(finished.model(4))


def test_another_tuning_is_predicted_on_the_recommended_model(finished):
    best = finished.trial(finished.advice().recommendation.trial)
    (expected,) = choose.predict(finished.evidence(), [best.tuning])
    assert expected.objective == pytest.approx(best.score.objective, rel=0.02)


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: {"model": saved["model"] | {"pairs": [[0, 999]] * len(saved["model"]["pairs"])}},
        lambda saved: {"planned": saved["planned"][1:]},
        lambda saved: {"costates": None},
        lambda saved: {"signals": ["T_R", "c_B", "F"]},
    ],
)
def test_a_damaged_model_is_refused(finished, damage):
    model = finished.model(4)
    with pytest.raises(RigError, match="does not fit this study"):
        make_controller(finished.study).take_model(
            replace(model, internals=model.internals | damage(model.internals))
        )


def test_a_server_of_another_controller_is_refused_at_once():
    served = load_study("cstr_learnt", QUICK)
    rig, served = make_rig(served), served.model_copy(update={"controller": None})
    bench = Bench(served, rig, "zmq://127.0.0.1:0", ZmqServer)
    client = make_rig(load_study("cstr_learnt", QUICK, bench.url))
    try:
        with pytest.raises(RigError, match="cannot take the model"):
            client.connect()
    finally:
        client.close()
        bench.stop()


def test_from_a_recording_it_follows_set_points_through_dead_time_and_a_load_without_end():
    controller = {"kind": "learnt_mpc", "minimize": "(SP - PV)^2"}
    study = loop_study(controller=controller, parameters={}, constraints={}, search={})
    powers = switching(5, 400)
    recording = Trace(np.arange(400.0), {"OP": powers, "PV": response(powers, noise=0.05)})
    proposal = choose.advise(Evidence(study, (), 1, recordings=[recording]), True).proposal
    mpc, plant = make_controller(study), Lag(noise=0.05)
    begin(mpc, proposal.tuning, proposal.model)
    mpc.run_without_end()
    for step in range(400):
        inputs = mpc.step({"PV": plant.measure()["PV"][0], "SP": 45.0 if step < 130 else 35.0})
        plant.advance({"OP": np.array([inputs["OP"] - 10.0 * (step > 250)])})
    assert [plant.true[step][0] for step in (125, 245, 399)] == pytest.approx([45, 35, 35], abs=0.5)
