"""A lost trial on a PLC, whose loop has to be put back in mid-experiment."""

from bench_plc import ORIGINAL

from labtuner.cli.terminal.trial_lines import trial_line
from labtuner.records import State
from labtuner.scoring import early_end
from labtuner.summary import summarise


def test_a_lost_trial_is_ended_restored_and_shown_as_no_trip(plc, open_campaign, monkeypatch):
    monkeypatch.setattr(early_end, "_STRATEGIES", ("best_measured",))
    campaign, operator = open_campaign(
        rig__speed=20, experiment__steps=200, constraints__overshoot__high=50, safety__trips_to_pause=1
    )
    assert campaign.run() == State.PAUSED
    assert plc.settings == ORIGINAL
    trial, summary = campaign.log.trial(1), summarise(campaign.log)
    assert trial.ended_early and 3 <= len(trial.traces[0]) < 200
    assert trial.score.margins["overshoot"] < 0
    assert (summary.tripped, summary.ended_early, summary.budget_used) == (0, 1, 1)
    assert "overshoot had passed its high limit of 50 °C" in operator.events("ended_early")[0]
    assert not operator.events("trip") and not operator.events("trips")
    assert "ended early" in trial_line(campaign.log.study, trial)


def test_an_operators_own_tuning_runs_to_its_end(open_campaign, monkeypatch):
    monkeypatch.setattr(early_end, "_STRATEGIES", ("best_measured",))
    campaign, _ = open_campaign(constraints__overshoot__high=50)
    campaign.queue({"Kp": 4.0, "Ti": 50.0})
    campaign.run()
    assert campaign.log.trial(1).status == "completed"
