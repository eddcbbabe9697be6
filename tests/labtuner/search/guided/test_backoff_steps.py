import pytest
from vessel import GAIN, vessel

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.search.guided.backoff_steps import backoff_steps
from labtuner.search.guided.corrected_twin import CorrectedTwin
from labtuner.strategy import Evidence


@pytest.mark.long
def test_the_steps_take_the_fitted_constant_and_near_the_limit_without_passing_it(tmp_path):
    changes = {"constraints.hot": {"signal": "T", "high": 58}}
    study = vessel(tmp_path, {"gain": GAIN, "backoff": {"low": 0, "high": 0.1}}, None, changes, gain=1.04)
    with Simulator(study).opened() as simulator:
        first = simulator.run(1, {"gain": 1.04, "backoff": 0.1, "move_weight": 0.01})
        model = CorrectedTwin(Evidence(study.without_rig(), [first], 2))
        steps = [*map(study.space.from_unit, backoff_steps(model))]
        last = simulator.run(2, steps[-1], replicates=5)
    assert first.score.margins["hot"] > 4
    assert 0 < last.score.margins["hot"] < 1.5
    assert all(abs(each["gain"] - 0.8) < 0.04 for each in steps)
    assert len(backoff_steps(model, has_time=lambda: False)) == 1 < len(steps)
