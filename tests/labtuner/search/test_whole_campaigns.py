"""Short campaigns on a reactor of which only the safe feed is known: real, resumed and simulated."""

import pytest
from studies import ScriptedOperator, finishes

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.log import Log
from labtuner.study import load_study
from labtuner.summary import summarise

EXAMPLES = {"guided": "cstr", "learnt": "cstr_learnt"}
TRIALS, PAUSED_AFTER = 4, 3
SHORT = {
    "rig.speed": "max",
    "rig.noise": {"c_B": 0.005, "T_R": 0.1},
    "experiment.steps": 20,
    "search.budget": TRIALS,
    "search.seed": 1003,
}


@pytest.fixture(scope="module", params=EXAMPLES)
def strategy(request):
    return request.param


@pytest.fixture(scope="module")
def simulated(strategy):
    return simulate_campaign(load_study(EXAMPLES[strategy], SHORT))


def results(trials):
    return [(each.tuning, each.model, each.origin, each.score, each.prediction) for each in trials]


def test_a_real_campaign_equals_the_simulated_one_and_still_does_when_resumed(strategy, simulated, tmp_path):
    """The simulated campaign is the unbroken one, which saves starting a third search process."""
    path, expected = tmp_path / "log.sqlite", results(simulated.trials)
    pausing = ScriptedOperator(react=lambda update: finishes(update, PAUSED_AFTER) and campaign.pause())
    with Campaign.create(load_study(EXAMPLES[strategy], SHORT), path, pausing) as campaign:
        campaign.run()
        assert results(campaign.log.trials(traces=True)) == expected[:PAUSED_AFTER]

    with Campaign.open(path, ScriptedOperator()) as resumed:
        resumed.run()
    with Log.open(path) as log:
        assert results(log.trials(traces=True)) == expected
        summary = summarise(log)
    assert (summary.strategy, summary.trials) == (strategy, TRIALS)
    assert summary.recommended.trial == simulated.recommendations[-1].trial
    assert summary.recommended.prediction.objective == simulated.recommendations[-1].prediction.objective


def test_the_first_trials_move_out_from_the_safe_feed_and_keep_the_limits(strategy, simulated):
    first = simulated.trials[0]
    assert simulated.strategy == strategy
    assert first.traces[0].columns["F"].max() < 20  # The safe feed is 5, and the most is 35.
    assert [trial.score.feasible for trial in simulated.trials] == [True] * TRIALS
    assert simulated.recommended().score.objective > 1.25 * first.score.objective
