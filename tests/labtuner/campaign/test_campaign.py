"""The search loop on the simulated reactor: resuming, reviewing, revising, and a search process that dies."""

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import ScriptedOperator, finishes, quick_study

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.operator import Activity, Review, Samples
from labtuner.campaign.states import TRANSITIONS, move
from labtuner.errors import InputError, LabtunerError, StudyError
from labtuner.log import Log
from labtuner.records import State
from labtuner.summary import summarise


def run_until(path, trials, study=None, react=lambda campaign, update: None, overrides=None, review=False):
    """Makes the log, or without a study resumes it, and pauses after the given trial."""

    def reaction(update):
        react(campaign, update)
        if finishes(update, trials):
            campaign.pause()

    operator = ScriptedOperator(react=reaction)
    with Campaign.create(study, path, operator) if study else Campaign.open(path, operator) as campaign:
        campaign.review = review
        campaign.revise(overrides or {})
        campaign.run()
        assert operator.questions == []
        return campaign.log.trials(traces=True)


def results(trials):
    return [(trial.number, trial.tuning, trial.score) for trial in trials]


@pytest.mark.long
def test_a_resumed_campaign_with_killed_searches_equals_an_unbroken_one(tmp_path):
    study = quick_study(search__strategy="bo", search__budget=9, search__initial=3, rig__noise={"T_R": 1})
    unbroken = run_until(tmp_path / "a.sqlite", 6, study)

    def kill_the_search(campaign, update):
        if finishes(update, 1):
            psutil.Process(campaign.search.pid).kill()

    run_until(tmp_path / "b.sqlite", 4, study, kill_the_search)
    assert results(run_until(tmp_path / "b.sqlite", 6)) == results(unbroken)


def test_replicates_differ_and_completed_ones_survive_a_stop(tmp_path):
    study = quick_study(experiment__replicates=3, rig__noise={"T_R": 1}, rig__speed=2000)
    (whole,) = run_until(tmp_path / "a.sqlite", 1, study)
    assert len(set(whole.score.side_margins["temperature.high"])) == 3

    def stop(campaign, update):
        if isinstance(update, Activity) and "run 2 of 3" in update.text:
            campaign.stop()

    (partial,) = run_until(tmp_path / "b.sqlite", 1, study, stop)
    assert (partial.status, len(partial.traces)) == ("interrupted", 1)
    seen = set()
    resumed = run_until(
        tmp_path / "b.sqlite", 1, react=lambda _, u: isinstance(u, Samples) and seen.add(u.replicate)
    )
    assert seen == {2, 3}
    assert results(resumed) == results([whole])


def test_the_operator_can_reject_edit_and_approve(tmp_path):
    proposals = []

    def decide(campaign, update):
        if isinstance(update, Review):
            proposals.append(update.proposal.tuning)
            if len(proposals) == 1:
                campaign.reject()
            else:
                campaign.approve(proposals[1] | {"backoff": 0.125} if len(proposals) == 2 else None)

    edited, approved = run_until(tmp_path / "log.sqlite", 2, quick_study(), decide, review=True)
    assert proposals[0] != proposals[1]
    assert (edited.origin, edited.tuning) == ("operator", proposals[1] | {"backoff": 0.125})
    assert (approved.origin, approved.tuning) == ("search", proposals[2])


def test_budget_and_bounds_change_on_resume_and_the_data_stay(tmp_path):
    path = tmp_path / "log.sqlite"
    before = run_until(path, 2, quick_study())
    after = run_until(path, 4, overrides={"search.budget": 9, "parameters.backoff.low": 0.19})
    assert results(after[:2]) == results(before)
    assert [trial.tuning["backoff"] >= 0.19 for trial in after[2:]] == [True, True]
    with pytest.raises(StudyError, match="objective: cannot change"):
        run_until(path, 5, overrides={"objective.maximize": "integral(F)"})


def test_an_excluded_trial_is_never_recommended_and_can_come_back(tmp_path):
    study = quick_study(search__budget=4, constraints__temperature__high=159)
    with Campaign.create(study, tmp_path / "log.sqlite", ScriptedOperator()) as campaign:
        assert campaign.run() == State.FINISHED
        best = summarise(campaign.log).recommended.trial
        assert campaign.log.trial(best).score.objective == max(
            t.score.objective for t in campaign.log.trials()
        )
        with Log.open(campaign.log.path) as beside:
            beside.exclude(best)
            assert summarise(beside).recommended is None
            campaign.assess()
            assert summarise(beside).recommended.trial != best
            beside.exclude(best, False)
            campaign.assess()
            assert summarise(beside).recommended.trial == best


def test_a_stop_is_not_lost_in_the_preparation_for_some_work(tmp_path):
    run_until(tmp_path / "log.sqlite", 1, quick_study())
    with Campaign.open(tmp_path / "log.sqlite", ScriptedOperator()) as campaign:
        campaign.stop()
        campaign.revise({"search.budget": 9})
        assert campaign.run() == State.STOPPED
        campaign.stop()
        with pytest.raises(LabtunerError, match="stopped by the operator"):
            campaign.validate(2)
        assert len(campaign.log.trials()) == 1


def test_the_search_never_sees_the_rig(tmp_path):
    run_until(tmp_path / "log.sqlite", 1, quick_study())
    with Log.open(tmp_path / "log.sqlite") as log:
        study = log.evidence().study
    assert "c_A0" not in study.model_dump_json() + study.text
    assert study.rig.plant is None


def test_an_existing_file_is_never_overwritten(tmp_path):
    (tmp_path / "log.sqlite").write_text("precious")
    with pytest.raises(InputError, match="never overwritten"):
        Campaign.create(quick_study(), tmp_path / "log.sqlite", ScriptedOperator())
    assert (tmp_path / "log.sqlite").read_text() == "precious"


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(list(State)), max_size=60))
def test_any_walk_comes_to_rest_only_through_restoring_and_can_always_do_so(wishes):
    state = State.READY
    for wish in wishes:
        try:
            previous, state = state, move(state, wish)
        except RuntimeError:
            assert wish not in TRANSITIONS[state]
            continue
        assert state != State.CRASHED
        if previous.active and not state.active:
            assert previous == State.RESTORING
        if state.active and not previous.active:
            assert state == State.CONNECTING
        if state.active:
            assert move(move(state, State.RESTORING), State.STOPPED) == State.STOPPED
