"""What the lab tells: checked, scored, corrected, and kept."""

from decimal import Decimal

import numpy as np
import pytest
from lab_studies import ASSAY, batch, manual

from labtuner.cli.terminal.trial_lines import trial_line
from labtuner.errors import InputError, StudyError
from labtuner.lab import entries
from labtuner.lab.typed import assignments, assignments_in_line, checked, whole_number
from labtuner.log import Log, LogWriter
from labtuner.records import Proposal
from labtuner.study import load_study

SAMPLED = {
    "signals.C": {"range": [0, 1], "sampled": True},
    "experiment": {"sample_time_s": 600, "steps": 6},
    "constraints.rich": {"expression": "final(C)", "low": 0.2},
}


def log_with_waiting_trials(path, changes=None):
    with LogWriter.create(path, load_study(manual(), changes or {})) as log:
        for number in (1, 2):
            log.begin_trial(number, Proposal({"T": 30.0 * number, "base": 0.0}), "search")
            log.finish_trial(number, *entries.scored(log, number, ""))
        log.begin_trial(3, Proposal({"T": 50.0, "base": 0.0}), "search")
    return path


def tell(path, number, values):
    with Log.open(path) as log:
        return entries.tell(log, number, values)


@pytest.mark.parametrize(
    "given",
    ["0,25", " .25 ", "0.25 mol", "2,5e-1", "０．２５", np.float32(0.25), np.array(0.25), Decimal("0.25")],
)
def test_a_number_is_taken_as_people_and_programs_write_it(given):
    assert checked(load_study(manual()), {"yield": given}).results == {"yield": 0.25}


def test_a_comma_that_could_part_thousands_is_not_guessed():
    study = load_study(manual(), {"results.yield.range": [0, 5000]})
    with pytest.raises(InputError, match=r"could be 1\.25 or 1250"):
        checked(study, {"yield": "1,250"})


def test_typed_lines_and_trial_numbers():
    assert assignments_in_line("yield = 0,4 mol; C@60=1") == {"yield": "0,4 mol", "C@60": "1"}
    for words in (["yield"], ["yield=1", "yield=2"]):
        with pytest.raises(InputError):
            assignments(words)
    for given in (1.5, True, None):
        with pytest.raises(InputError, match="not a whole number"):
            whole_number("trial", given)


def test_results_come_partly_and_out_of_order_and_a_correction_keeps_the_old_value(tmp_path):
    path = log_with_waiting_trials(tmp_path / "log.sqlite")
    assert tell(path, 2, {"colour": 7}).status == "waiting"
    assert tell(path, 2, {"yield": 0.5}).outcome == "infeasible"
    corrected = tell(path, 2, {"colour": 3})
    assert (corrected.outcome, corrected.score.objective, corrected.score.margins) == (
        "feasible",
        0.5,
        {"pale": 2},
    )
    with Log.open(path) as log:
        assert log.awaiting() == [1]
        assert [e.text for e in log.events() if e.kind == "corrected"] == [
            "Trial 2: colour was corrected from 7 to 3."
        ]
        assert [[t.number for t in each] for each in (log.evidence().trials, log.evidence().waiting)] == [
            [2],
            [1],
        ]


def test_samples_stand_at_their_times_and_a_trial_waits_for_the_last(tmp_path):
    path = log_with_waiting_trials(tmp_path / "log.sqlite", SAMPLED)
    assert tell(path, 1, {"yield": 0.5, "colour": 1, "C@1200": 0.1}).status == "waiting"
    assert tell(path, 1, {"C@3600": "0,45"}).score.margins["rich"] == pytest.approx(0.25)
    with Log.open(path) as log:
        np.testing.assert_array_equal(
            log.traces(1)[0].columns["C"], [np.nan] * 2 + [0.1] + [np.nan] * 3 + [0.45]
        )


@pytest.mark.parametrize(
    ("number", "values", "words"),
    [
        (1, {"colour": 1, "yield": 42}, "outside its range, 0 to 0.8 mol"),
        (1, {"colour": 1, "yeild": 0.4}, "did you mean 'yield'"),
        (1, {"yield": "n/a"}, "is not a number"),
        (1, {"yield": np.nan}, "is not a number"),
        (1, {"yield": True}, "is not a number"),
        (1, {"T": 40}, "it is a parameter"),
        (1, {"C": 0.4}, "needs its time"),
        (1, {"C@9000": 0.4}, "0 to 3600"),
        (1, {}, "nothing to tell"),
        (3, {"yield": 0.4}, "has not run"),
        (9, {"yield": 0.4}, "there is no trial 9"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(tmp_path, number, values, words):
    path = log_with_waiting_trials(tmp_path / "log.sqlite", SAMPLED)
    before = path.read_bytes()
    with pytest.raises(InputError, match=words):
        tell(path, number, values)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"results.V": {"range": [0, 1]}}, "results.V"),
        ({"context.Kp": {"range": [0, 1]}}, "context.Kp"),
        ({"results.yield.equals": "V"}, "results.yield.equals"),
        ({"experiment.replicates": 2}, "experiment.replicates"),
        ({"signals.F.sampled": True}, "signals.F.sampled"),
        ({"signals.SP.sampled": True}, "signals.SP.sampled"),
        ({"search.pending": 0}, "search.pending"),
        ({"objective.maximize": "purity"}, "objective.maximize"),
        ({"rig": {"driver": "manual"}, "objective.maximize": "final(V)"}, "signals.V"),
    ],
)
def test_a_mistake_in_the_labs_keys_is_named(tmp_path, changes, key):
    with pytest.raises(StudyError) as error:
        batch(tmp_path, ASSAY | changes)
    assert error.value.key == key


def test_a_value_told_of_the_wrong_trial_is_withdrawn_and_the_trial_waits_again(tmp_path):
    path = log_with_waiting_trials(tmp_path / "log.sqlite")
    tell(path, 1, {"yield": 0.5, "colour": 3})
    with pytest.raises(InputError, match="has not been told"):
        tell(path, 2, {"yield": "withdrawn"})
    trial = tell(path, 1, {"yield": "Withdrawn"})
    assert (trial.status, trial.results, trial.score.objective) == ("waiting", {"colour": 3}, None)
    with Log.open(path) as log:
        assert entries.former_values(log, 1, "yield") == [0.5]


def test_one_sample_is_not_held_to_the_end_of_a_batch(tmp_path):
    path = log_with_waiting_trials(tmp_path / "log.sqlite", SAMPLED)
    assert tell(path, 1, {"yield": 0.5, "colour": 3, "C@2400": 0.1}).status == "waiting"
    assert tell(path, 1, {"C@3600": 0.3}).outcome == "feasible"
    assert tell(path, 1, {"C@3600": "withdrawn"}).status == "waiting"


@pytest.mark.parametrize(("key", "problem"), [("C@1,800", r"1\.8 or 1800"), ("C@30min", "in seconds")])
def test_a_time_that_leaves_a_doubt_is_refused(key, problem):
    with pytest.raises(InputError, match=problem):
        checked(load_study(manual(), SAMPLED), {key: 0.3})


def test_a_trial_that_lacks_the_result_of_a_limit_is_not_called_infeasible(tmp_path):
    trial = tell(log_with_waiting_trials(tmp_path / "log.sqlite"), 1, {"yield": 0.5})
    line = trial_line(load_study(manual()), trial)
    assert "waiting" in line
    assert "feasible" not in line.lower()
