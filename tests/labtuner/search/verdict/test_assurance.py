from studies import ScriptedOperator, quick_study

from labtuner.campaign.campaign import Campaign
from labtuner.cli.terminal.summary import summary_text
from labtuner.search.verdict.assurance import plan_validation


def test_the_terminal_keeps_belief_from_proof_and_plans_the_runs_that_are_left(tmp_path):
    """A risk of 10% takes 29 clean experiments, which are 10 runs of 3."""
    changes = {"experiment__replicates": 3, "constraints__overshoot__risk": 0.1, "experiment__steps": 40}
    operator = ScriptedOperator()
    with Campaign.create(
        quick_study("heater", search__budget=1, rig__speed=800, **changes), tmp_path / "a", operator
    ) as campaign:
        campaign.queue({"Kp": 0.8, "Ti": 120.0, "Td": 0.0})
        campaign.run()
        before, plan = summary_text(campaign.log), plan_validation(campaign.log, 1)
        campaign.validate(2)
        after = summary_text(campaign.log)

    assert "That is its belief" in before and "Nothing is proved yet" in before
    assert "takes 10 runs of 3 replicates" in before and "--runs 10" in before
    assert plan.run_s >= 3 * 80 / 800, "the experiments alone take that long"
    (said,) = operator.events("validation")
    assert f"too few: at best it rules out a risk above {1 - 0.05 ** (1 / 6):.0%}" in said
    assert "takes 8 more runs" in after and "Nothing is proved" not in after
