import shutil

import pytest
from small_log import STUDY, finished_trials, plain, run_trial, small_log, small_study

from labtuner.errors import InputError, LogError
from labtuner.files.exports import export, workbook
from labtuner.files.imports import Options, import_files
from labtuner.log import LogWriter


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    with small_log(folder / "old.sqlite") as log:
        export(log, folder / "out")
        export(log, folder / "out.xlsx")
        yield log


@pytest.mark.parametrize("pattern", ["out", "out/*", "out/*.csv", "out.xlsx", "old.sqlite"])
def test_what_we_export_imports_again_unchanged_and_only_once(old, log, pattern):
    paths = sorted(old.path.parent.glob(pattern))
    imported = import_files(log, paths)
    assert imported.text == "Imported 5 trials and 1 recording."
    assert finished_trials(log) == finished_trials(old)
    assert [(s, plain(t)) for s, t in log.recordings()] == [(s, plain(t)) for s, t in old.recordings()]
    assert {trial.origin for trial in log.trials()} == {"imported"}
    assert log.budget_used() == 0
    everything = [old.path, old.path.with_name("out"), old.path.with_name("out.xlsx")]
    assert import_files(log, everything).text.startswith("Imported nothing new.")
    assert len(log.trials()) == 5


def test_a_trial_split_over_two_sheets_is_whole_again(old, log, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 11)
    export(old, tmp_path / "split.xlsx")
    import_files(log, [tmp_path / "split.xlsx"])
    assert finished_trials(log) == finished_trials(old)


def test_trials_alone_keep_their_scores_and_get_their_traces_later(old, log, tmp_path):
    shutil.copy(old.path.with_name("out") / "trials.csv", tmp_path)
    import_files(log, [tmp_path / "trials.csv"])
    assert [(t.score.objective, t.score.feasible, t.score.margins["overshoot"]) for t in log.trials()] == [
        (450, True, 7),
        (230, False, -1),
        (None, False, -8),
        (260, True, 1),
        (260, True, 1),
    ]
    assert import_files(log, [old.path.with_name("out")]).completed == [1, 2, 3, 4, 5]
    assert finished_trials(log) == finished_trials(old)


def test_samples_alone_become_recordings(old, log):
    assert import_files(log, [old.path.with_name("out") / "samples.csv"]).recordings == 6
    assert log.recordings()[0][1].columns["PV"].tolist() == [40, 45, 50, 55]


def test_names_that_are_also_ours_or_differ_only_in_case_come_back_in_their_places(tmp_path):
    study = small_study(STUDY.replace("Kp =", "note =").replace("Ti =", "Note =").replace("OP =", "Time ="))
    with LogWriter.create(tmp_path / "a", study) as first, LogWriter.create(tmp_path / "b", study) as second:
        run_trial(first, {"note": 2.0, "Note": 30.0, "mode": 0.0}, [[40, 45, 50, 55]])
        first.set_note(1, " Total")
        export(first, tmp_path / "out")
        import_files(second, [tmp_path / "out"])
        assert finished_trials(second) == finished_trials(first)


@pytest.mark.parametrize("source", ["old.sqlite", "out", "out.xlsx"])
def test_a_new_objective_and_limit_score_the_old_traces_again(old, tmp_path, source):
    study = small_study(
        objective__minimize="max(PV)",
        constraints__overshoot__high=58,
        parameters__mode__choices=["-slow", "fast"],
    )
    with LogWriter.create(tmp_path / "b.sqlite", study) as log:
        import_files(log, [old.path.with_name(source)])
        assert [trial.score.objective for trial in log.trials()] == [55, 63, None, 60.5, 61]
        assert [trial.score.feasible for trial in log.trials()] == [True, False, False, False, False]
        assert [trial.tuning["mode"] for trial in log.trials()] == [0, 1, 1, 1, 1]


@pytest.mark.parametrize("source", ["old.sqlite", "out", "out.xlsx"])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"experiment__steps": 9}, "experiment.steps is 3 there and 9 here"),
        ({"experiment__setpoints__SP": [[0, 70]]}, "experiment.setpoints"),
        ({"parameters__Ti__unit": "min"}, "Ti is in s there and in min here"),
        ({"signals__PV__unit": "K"}, "PV is in °C there and in K here"),
        ({"parameters__Td": {"low": 0, "high": 1}}, "Td is only here"),
    ],
)
def test_a_campaign_that_does_not_compare_is_refused_with_the_reason(old, tmp_path, source, change, named):
    with LogWriter.create(tmp_path / "b.sqlite", small_study(**change)) as log:
        with pytest.raises(InputError, match=named):
            import_files(log, [old.path.with_name(source)])
        assert log.trials() == []


@pytest.mark.parametrize("source", ["old.sqlite", "out"])
def test_traces_of_another_experiment_can_still_serve_the_twin(old, tmp_path, source):
    study = small_study(experiment__steps=9, parameters__Td={"low": 0, "high": 1})
    with LogWriter.create(tmp_path / "b.sqlite", study) as log:
        import_files(log, [old.path.with_name(source)], Options(as_recordings=True))
        assert log.trials() == []
        first_steps = sorted(trace.columns["PV"][1] for _, trace in log.recordings() if "SP" in trace.columns)
        assert first_steps == [45, 55, 56, 70]


def test_a_simulated_warm_start_is_pointed_out(old, tmp_path):
    with LogWriter.create(
        tmp_path / "b.sqlite", small_study(rig={"driver": "sim", "plant": "heater"})
    ) as log:
        assert "comes from a real plant" in import_files(log, [old.path]).notes[0]


def test_a_log_is_not_imported_into_itself(log):
    with pytest.raises(InputError, match="into itself"):
        import_files(log, [log.path])


def test_one_bad_file_or_a_failed_write_imports_nothing(old, log, tmp_path, monkeypatch):
    (tmp_path / "bad.csv").write_text("Kp,Ti,mode,objective\n1,oops,fast,3\n")
    with pytest.raises(InputError, match="line 2, column Ti"):
        import_files(log, [old.path, tmp_path / "bad.csv"])

    def full(*_):
        raise LogError("the disk is full")

    monkeypatch.setattr(log, "import_recording", full)
    with pytest.raises(LogError):
        import_files(log, [old.path])
    assert (log.trials(), log.recordings(), log.events()) == ([], [], [])


def test_an_event_that_reads_like_a_header_is_no_table(log, tmp_path):
    with small_log(tmp_path / "a.sqlite") as first:
        first.set_note(4, "to compare:\nKp, Ti, mode, objective\nlater")
        export(first, tmp_path / "out")
        import_files(log, [tmp_path / "out"])
        assert finished_trials(log) == finished_trials(first)
