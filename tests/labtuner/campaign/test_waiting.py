"""A campaign that waits for results, for the context and for the operator."""

import pytest
from lab_studies import ASSAY, OWN_SENSOR, PROMPT, Reactor, batch, manual
from studies import ScriptedOperator

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.kind import tags_rig
from labtuner.campaign.operator import OperatorStep
from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.errors import InputError, StudyError
from labtuner.lab import entries
from labtuner.log import Log, LogWriter
from labtuner.records import State, Trial
from labtuner.search import choose
from labtuner.study import load_study
from labtuner.summary import summarise

# The address only names the rig: the reactor is in this process.
TAGS = {"V": {"address": 0, "type": "float32"}, "F": {"address": 2, "type": "float32"}}
LINKED = {"rig": {"driver": "tags", "url": "modbus://127.0.0.1:5020", "speed": 100, "tags": TAGS}}


@pytest.fixture
def reactor():
    return Reactor()


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Returns a campaign and its operator, who calls `at_step(campaign, step)`. A `reactor` is real."""
    opened = []

    def advise(search, propose, waiting=None):
        """In this process, which spares each test the start of another."""
        with Log.open(tmp_path / "log.sqlite") as log:
            return choose.advise(log.evidence(), propose), log.basis()

    monkeypatch.setattr("labtuner.campaign.search_process.SearchProcess.advise", advise)
    monkeypatch.setattr("labtuner.campaign.search_process.SearchProcess.require_ready", lambda *_: None)

    def make(changes=None, reactor=None, at_step=None, reports=False, study=None):
        study = study or batch(tmp_path, (changes or {}) | (LINKED if reactor else {}), reports)
        operator = ScriptedOperator(react=lambda u: isinstance(u, OperatorStep) and at_step(campaign, u))
        path = tmp_path / "log.sqlite"
        while opened:
            opened.pop().close()
        if reactor:
            log = LogWriter.open(path) if path.exists() else LogWriter.create(path, study)
            campaign = Campaign(log, operator, tags_rig(study, reactor))
        else:
            campaign = (
                Campaign.open(path, operator) if path.exists() else Campaign.create(study, path, operator)
            )
        opened.append(campaign)
        return campaign, operator

    yield make
    for campaign in opened:
        campaign.close()


def steps(operator):
    return [update.trial for update in operator.updates if isinstance(update, OperatorStep)]


def test_it_waits_for_each_result_across_restarts_and_then_finishes(start):
    for number in (1, 2, 3):
        campaign, _ = start()
        assert campaign.run() == State.WAITING and not campaign.halted
        assert f"--trial {number} yield=VALUE" in campaign.outcome
        summary = summarise(campaign.log)
        assert (summary.awaiting, summary.trials) == ([number], number)
        assert f"Waiting for yield of trial {number}" in summary.headline
        entries.tell(campaign.log, number, {"yield": [0.2, 0.5, 0.3][number - 1]})
    campaign, _ = start()
    assert campaign.run() == State.FINISHED
    assert summarise(campaign.log).recommended.objective == 0.5


def test_several_may_wait_and_a_result_told_meanwhile_counts(start, tmp_path):
    campaign, operator = start({"search.pending": 2, "search.budget": 5})

    def tell_the_first(update):
        if isinstance(update, Trial) and update.has_run and update.number == 2:
            with Log.open(tmp_path / "log.sqlite") as other:
                entries.tell(other, 1, {"yield": 0.4})

    operator.react = tell_the_first
    assert campaign.run() == State.WAITING
    assert campaign.log.awaiting() == [2, 3]


def test_resuming_without_the_result_neither_touches_the_rig_nor_asks(start, reactor):
    campaign, operator = start(reactor=reactor)
    assert campaign.run() == State.WAITING
    assert (reactor.values["F"], campaign.log.plant, len(operator.questions)) == (0, "restored", 1)
    calls = reactor.calls
    campaign, operator = start(reactor=reactor)
    assert campaign.run() == State.WAITING
    assert (reactor.calls, operator.questions) == (calls, [])


def test_a_new_log_that_waits_for_the_context_is_kept(start):
    campaign, _ = start(ASSAY)
    assert campaign.run() == State.WAITING
    assert "--context assay=VALUE" in campaign.outcome
    with pytest.raises(InputError, match="context is not known"):
        campaign.run_tuning({"Kp": 0.2})
    campaign, _ = start(ASSAY)
    assert campaign.state == State.WAITING
    campaign.give_context({"assay": "95,5"})
    campaign.run()
    assert campaign.log.trial(1).context == {"assay": 95.5}


def test_a_simulated_plants_results_are_kept_even_outside_their_range(start):
    campaign, operator = start({"results.yield.range": [0, 0.1]}, reports=True)
    assert campaign.run() == State.FINISHED
    trial = campaign.log.trial(1)
    assert (
        trial.score.objective
        == trial.results["yield"]
        == pytest.approx(trial.traces[0].columns["V"][-1] / 10)
    )
    assert "outside its range" in operator.events("result")[0]


def test_validation_runs_wait_for_results_and_are_judged_by_them(start):
    campaign, _ = start({"search.budget": 1, "constraints.enough": {"signal": "yield", "low": 0.3}})
    campaign.run()
    entries.tell(campaign.log, 1, {"yield": 0.5})
    campaign.validate(3)
    assert (campaign.state, campaign.log.awaiting()) == (State.WAITING, [2, 3, 4])
    for number, value in ((4, 0.2), (2, 0.4), (3, 0.6)):
        entries.tell(campaign.log, number, {"yield": value})
    validation = summarise(campaign.log).validation
    assert (validation.runs, validation.constraints[0].violations) == (3, 1)
    assert validation.objective == pytest.approx(0.4)


def test_repeating_needs_a_plant_that_reports_its_results(tmp_path):
    with pytest.raises(StudyError, match=r"does not report yield.*results\(x, p\)"):
        simulate_campaign(batch(tmp_path))


def test_the_operator_is_asked_before_every_replicate_and_validation_run(start):
    changes = PROMPT | OWN_SENSOR | {"experiment.replicates": 2, "search.budget": 2}
    campaign, operator = start(changes, at_step=lambda campaign, _: campaign.proceed())
    assert campaign.run() == State.FINISHED
    campaign.validate(1)
    assert steps(operator) == [1, 1, 2, 2, 3, 3]
    assert [len(trial.traces) for trial in campaign.log.trials(traces=True)] == [2, 2, 2]


@pytest.mark.parametrize(
    ("answer", "state"), [("nobody_to_ask", "waiting"), ("pause", "paused"), ("stop", "stopped")]
)
def test_the_inputs_are_safe_while_it_waits_even_for_the_first_batch(start, reactor, answer, state):
    seen = []

    def at_step(campaign, step):
        seen.append((reactor.values["F"], campaign.state, step.text))
        getattr(campaign, answer)()

    campaign, _ = start(PROMPT, reactor, at_step)
    campaign.proceed()  # An answer from before the question is none.
    assert campaign.run() == state
    assert seen == [(0, State.REVIEWING, "Empty and charge the reactor")]
    assert (reactor.doses, campaign.log.plant, campaign.log.budget_used()) == ([], "restored", 0)


def test_another_context_at_the_step_brings_a_new_proposal_for_the_same_charge(start):
    def at_step(campaign, _):
        with pytest.raises(InputError, match="outside its range"):
            campaign.proceed({"assay": 9})
        campaign.proceed({"assay": 92})

    campaign, operator = start(PROMPT | ASSAY, at_step=at_step)
    campaign.give_context({"assay": 99})
    campaign.run()
    assert steps(operator) == [1]
    assert operator.states.count(State.PROPOSING) == 2
    assert campaign.log.trial(1).context == campaign.log.context == {"assay": 92}


def test_an_uncharged_reactor_is_not_dosed_and_the_operator_is_asked_again(start, reactor):
    doses = []

    def at_step(campaign, _):
        doses.append(len(reactor.doses))
        if len(doses) != 2:
            reactor.charge(1.05)
        campaign.proceed()

    campaign, operator = start(PROMPT | OWN_SENSOR | {"search.budget": 2}, reactor, at_step)
    assert campaign.run() == State.FINISHED
    assert steps(operator) == [1, 2, 2] and doses[1] == doses[2]
    (void,) = operator.events("void")
    assert "V is " in void and "trial 1 began at 1.05 L" in void


def test_without_a_prompt_it_pauses_and_excluding_an_odd_first_batch_frees_it(start, reactor):
    campaign, _ = start(OWN_SENSOR, reactor)
    reactor.charge(3.0)
    assert campaign.run() == State.PAUSED
    assert (campaign.log.budget_used(), campaign.log.void_count()) == (1, 1)
    reactor.charge()
    campaign, _ = start(OWN_SENSOR, reactor)
    assert campaign.run() == State.PAUSED
    assert "V is 1 L, and trial 1 began at 3 L" in campaign.outcome
    entries.exclude(campaign.log, 1)
    campaign.run()
    assert campaign.log.trial(2).status == "completed"


def test_a_continuous_loop_may_start_where_the_last_trial_left_it(start, reactor):
    campaign, _ = start({"results": {}, "objective": {"minimize": "iae(SP, V)"}, "search.budget": 2}, reactor)
    assert (campaign.run(), campaign.log.void_count()) == (State.FINISHED, 0)


def test_a_reset_that_waits_in_vain_for_the_operator_is_void_and_no_trip(start, reactor):
    reset = {"experiment.reset": {"until": "V < 0.5", "timeout_s": 3}, "safety.voids_to_pause": 1}
    campaign, _ = start(PROMPT | reset, reactor, lambda campaign, _: campaign.proceed())
    assert campaign.run() == State.PAUSED
    assert (summarise(campaign.log).tripped, campaign.log.void_count()) == (0, 1)


def test_a_manual_rig_hands_out_trials_and_asks_nothing(start):
    study = load_study(manual(), {"search.pending": 2})
    campaign, operator = start(study=study)
    assert (campaign.run(), campaign.log.awaiting(), operator.questions) == (State.WAITING, [1, 2], [])
    campaign, operator = start(study=study)
    for number in (2, 1, 3):
        entries.tell(campaign.log, number, {"yield": number / 10, "colour": 2 * number})
        campaign.run()
    assert (campaign.state, summarise(campaign.log).recommended.trial) == (State.FINISHED, 2)
    campaign.apply()
    assert "Nothing was written" in campaign.outcome and "base = " in campaign.outcome
    campaign.validate(2)
    campaign.run_tuning({"T": 50, "base": 1})
    assert (campaign.state, campaign.log.awaiting()) == (State.WAITING, [4, 5, 6])
    entries.tell(campaign.log, 4, {"yield": 0.2, "colour": 4})
    assert summarise(campaign.log).validation.constraints[0].violations == 0
    for work in (campaign.restore, campaign.operate):
        with pytest.raises(InputError, match="no link"):
            work()
