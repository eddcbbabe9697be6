"""Stopping a campaign while its set-point is on the way to an operating point."""

import numpy as np
import pytest
from studies import ScriptedOperator
from watched_loops import WatchedPlc

from labtuner.campaign import supervisor
from labtuner.campaign.campaign import Campaign
from labtuner.campaign.kind import tags_rig
from labtuner.campaign.operator import Samples
from labtuner.loops.records import Plan
from labtuner.records import Proposal, State
from labtuner.study import load_study

TUNING = {"Kp": 1.8, "Ti": 1.7, "Td": 0.0}
CHANGES = {
    "rig.options": {"gain": 1, "lags_s": [2, 0.4], "dead_time_s": 0.4, "scan_s": 0.05},
    "rig.initial": {"SP": 20, "OP": 20, **TUNING},
    "rig.speed": 15,
    "loop.operating_points": [90],
}


@pytest.mark.parametrize(("at_once", "largest_step"), [(False, (0, 5.01)), (True, (15, 70))])
def test_a_stop_walks_the_set_point_home_unless_it_cannot_wait(at_once, largest_step, tmp_path, monkeypatch):
    study = load_study("loop", CHANGES, "modbus://127.0.0.1:5020")
    plc, stops = WatchedPlc(study), []
    monkeypatch.setattr(supervisor, "_checked_rig", lambda *_: tags_rig(study, plc))

    def react(update):
        if isinstance(update, Samples) and update.samples[-1].values["SP"] > 35 and not stops:
            stops.append(campaign.stop(at_once))

    operator = ScriptedOperator(react=react)
    with Campaign.create(study, tmp_path / "far.sqlite", operator) as campaign:
        monkeypatch.setattr(campaign, "_assess_after_halt", lambda: None)
        campaign.log.begin_trial(
            1, Proposal(TUNING, plan=Plan([0, 5, 0], operating_points={"": 90})), "operator"
        )
        campaign.run()
        assert campaign.state == State.STOPPED
        assert not any(trial.has_run for trial in campaign.log.trials())
    written = [each["SP"] for each in plc.requests if "SP" in each]
    assert largest_step[0] <= np.abs(np.diff(written)).max() <= largest_step[1]
    assert written[-1] == 20
    assert len(operator.events("going_back")) == (not at_once)
