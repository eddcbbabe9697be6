"""Tables of results, context and samples: for the log's own trials, and for earlier ones."""

import csv
import math

import numpy as np
import openpyxl
import pytest
from command import labtuner
from lab_log import LINKED, MANUAL, lab_log, run_batch

from labtuner.errors import InputError, LogError
from labtuner.files.exports import export
from labtuner.files.imports import Options, import_files
from labtuner.lab.entries import tell
from labtuner.log import Log, LogWriter
from labtuner.study import load_study

# A rig without a link, whose batches are sampled by hand.
BY_HAND = MANUAL | {"experiment": LINKED["experiment"], "signals": {"C": LINKED["signals"]["C"]}}


@pytest.fixture
def lab(tmp_path):
    with lab_log(tmp_path / "lab.sqlite", LINKED) as log:
        yield log


def new_log(tmp_path, study=MANUAL, overrides=None):
    return LogWriter.create(tmp_path / "new.sqlite", load_study(study, overrides))


def take(log, *texts, **options):
    paths = [log.path.with_name(f"table{number}.csv") for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8")
    return import_files(log, paths, Options(**options))


def held(log, numbers=None):
    """All that the log has of its trials, in a form in which NaN equals NaN."""
    return [
        (t.tuning, t.status, t.score, log.told(t.number), repr([each.columns for each in t.traces]))
        for t in log.trials(traces=True)
        if numbers is None or t.number in numbers
    ]


def edit_csv(path, cells, without=()):
    """As a spreadsheet saves it again: with nine digits. `cells` are by row of data, from 1, and column."""
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    for (row, column), value in cells.items():
        rows[row - 1][column] = value
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(
            file, [name for name in rows[0] if name not in without], extrasaction="ignore"
        )
        writer.writeheader()
        writer.writerows(row | {n: f"{float(row[n]):.9g}" for n in row.keys() & {"feed"}} for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        "trial,yield,impurity,assay\n4,0.61,1.25,97.5\n1,0.45,,\n3,,1,\n9,,,\n",
        "\ufeffHPLC, week 3\n\nTrial No.;Yield (mol);Impurity［%］;Assay;Analysed\n"
        "4;0,61;1,25 %;97,5;03.01.2025\n"
        "1;0,45;n/a;-;03.01.2025\n3;pending;1;;04.01.2025\n",
        "trial\tyield\timpurity\tassay\n\tmol\t%\t%\n"
        "4\t0.61\t\t\n1\t0.45\t1.5\t95\n3\t\t1\t\n4\t\t1.25\t97.5\n",
    ],
)
def test_a_table_tells_the_logs_trials_and_keeps_a_correction(lab, text):
    imported = take(lab, text)
    assert (imported.told, imported.trials, lab.awaiting()) == ([1, 3, 4], [], [])
    assert [(t.score.objective, t.score.feasible, t.context["assay"]) for t in lab.trials()] == [
        (0.45, True, 95),
        (0.5, False, 95),
        (0.3, True, 95),
        (0.61, True, 97.5),
    ]
    assert "Trial 1: yield was corrected from 0.42 to 0.45." in imported.notes
    assert any(event.kind == "corrected" and "0.42" in event.text for event in lab.events())
    events = lab.events()
    assert (take(lab, text).text, lab.events()) == ("Imported nothing new.", events)


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("4,0.9,1", "line 3, column yield: 0.9 is outside its range, 0 to 0.8 mol"),
        ("4,0.5,<0.01", "line 3, column impurity: '<0.01' is a bound"),
        ("4,0.5,n.d.", "line 3, column impurity: 'n.d.' is not a number"),
        ("4,500 mmol,1", "line 3, column yield: '500 mmol' is not a number"),
        ("4,inf,1", "line 3, column yield: is infinite"),
        ("7,0.5,1", "line 3, column trial: there is no trial 7"),
        ("B4,0.5,1", "line 3, column trial: there is no trial b4"),
        (",0.5,1", "line 3, column trial: is empty"),
        ("3,0.32,", "line 3, column yield: is 0.32, but .*line 2 gives"),
        ("4,0,5,1", "line 3: has 4 fields"),
    ],
)
def test_one_wrong_cell_tells_nothing_and_is_named(lab, rows, problem):
    before = held(lab), lab.events()
    with pytest.raises(InputError, match=problem):
        take(lab, f"trial,yield,impurity\n3,0.31,1\n{rows}\n")
    assert (held(lab), lab.events()) == before


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("batch,yield\n4,0.5\n", "no column for trial"),
        ("trial,yield (g)\n4,0.5\n", "is in g, and the study has yield in mol"),
        ("trial,yeild\n4,0.5\n", r"a result or context \(yield, impurity, assay\)"),
        ("trial,yield\n4,pending\n", "no value to tell.*'pending' is no value"),
        ("trial,impurity,Yeild (mol)\n4,1,0.5\n", "no 'Yeild .mol.'; if it is yield, add --map"),
        ("trial,feed,hold,yield,impurity\n4,8.2,50,0.5,1\n", "is waiting for results, but ran with feed = 8"),
        ("trial,C\n4,0.5\n", "a sample needs its time"),
        ("trial,time,C\n4,10,0.1\n4,30,0.2\n", "unit of the times is ambiguous"),
        ("trial,time,C\n4,14:05:00,0.1\n", "from the start of its experiment"),
        ("trial,time_s,C\n4,600,0.1\n4,9000,0.2\n", "line 3, column C: .*0 to 2400"),
        ("trial,time_s,C\n4,600,0.1\n4,1200,n.d.\n4,1800,0.2\n", "line 3, column C: 'n.d.'"),
    ],
)
def test_a_table_that_leaves_a_doubt_is_refused(lab, text, problem):
    with pytest.raises(InputError, match=problem):
        take(lab, text)


def test_samples_are_told_at_their_own_times(lab):
    take(lab, "trial,time (min),C (mol/L),yield\n2,30.5,0.3,\n4,5,0.05,0.2\n2,10,0.1,\n4,20,,\n")
    assert (lab.told(2).samples, lab.told(4).samples) == ({"C": {600: 0.1, 1830: 0.3}}, {"C": {300: 0.05}})
    assert (lab.trial(4).results, lab.recordings()) == ({"yield": 0.2}, [])


def test_a_workbooks_percentage_is_read_as_it_is_shown(lab, tmp_path):
    book = openpyxl.Workbook()
    for row in (("trial", "yield", "impurity"), (4, 0.5, 0.015), (3, None, 0.7)):
        book.active.append(row)
    book.active["C2"].number_format, book.active["C3"].number_format = "0.0%", '0.0"%"'
    book.save(tmp_path / "hplc.xlsx")
    import_files(lab, [tmp_path / "hplc.xlsx"])
    assert [lab.trial(number).results["impurity"] for number in (3, 4)] == [0.7, 1.5]


def test_results_are_taken_beside_a_campaign_and_trials_are_not(lab, tmp_path):
    (tmp_path / "hplc.csv").write_text("trial,impurity\n3,1\n")
    done = labtuner("import", str(lab.path), str(tmp_path / "hplc.csv"))
    assert (done.returncode, lab.awaiting()) == (0, [4]), done.stderr
    with Log.open(lab.path) as beside, pytest.raises(LogError, match="stop it first"):
        take(beside, "trial,yield\n4,0.5\n", "feed,hold,yield\n1,41,0.1\n")
    assert lab.trial(4).results == {}


@pytest.mark.parametrize("study", [MANUAL, LINKED, BY_HAND], ids=["manual", "linked", "by hand"])
@pytest.mark.parametrize("source", ["out", "out/trials.csv", "undated"])
def test_an_export_with_its_blanks_filled_in_tells_and_adds_no_trial(tmp_path, study, source):
    with lab_log(tmp_path / "lab.sqlite", study) as log:
        run_batch(log, 1 / 3, 45)
        export(log, tmp_path / "out")
        cells = {(3, "impurity"): "1", (5, "yield"): "0.2", (5, "impurity"): "4"}
        edit_csv(tmp_path / "out" / "trials.csv", cells, ["started_at"] * (source == "undated"))
        before = held(log, [1, 2, 4])
        imported = import_files(log, [tmp_path / source.replace("undated", "out")])
        assert (imported.told, imported.trials, imported.recordings) == ([3, 5], [], 0)
        assert [t.outcome for t in log.trials()][2:] == ["feasible", "waiting", "infeasible"]
        assert held(log, [1, 2, 4]) == before


def test_an_exported_workbook_tells_results_samples_and_corrections(lab, tmp_path):
    export(lab, tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    for sheet, row, heading, value in (
        ("trials", 3, "impurity", 1),
        ("samples", 8, "C", 0.25),
        ("told_samples", 1, "C", 0.12),
    ):
        book[sheet].cell(row + 1, [cell.value for cell in book[sheet][1]].index(heading) + 1, value)
    book.save(tmp_path / "out.xlsx")
    for told in ([1, 2, 3], []):
        imported = import_files(lab, [tmp_path / "out.xlsx"])
        assert (imported.told, len(lab.trials()), lab.recordings(), lab.awaiting()) == (told, 4, [], [4])
        assert [lab.told(n).samples for n in (1, 2)] == [{"C": {650: 0.12, 2400: 0.4}}, {"C": {1200: 0.25}}]


def test_an_export_undoes_no_later_correction_and_its_rounding_makes_none(lab, tmp_path):
    tell(lab, 1, {"yield": 0.000123456789})
    export(lab, tmp_path / "out")
    tell(lab, 4, {"assay": 92})
    cells = {
        (1, "yield"): "0.000123457",
        (2, "feasible"): "0.0",
        (4, "impurity"): "1",
        (4, "objective"): "0.3",
    }
    edit_csv(tmp_path / "out" / "trials.csv", cells)
    imported = import_files(lab, [tmp_path / "out" / "trials.csv"])
    assert (imported.told, lab.trial(4).context, lab.trial(4).results) == (
        [4],
        {"assay": 92},
        {"impurity": 1},
    )
    assert all(words in " ".join(imported.notes) for words in ("assay stays 92", "fill in yield"))


def test_a_changed_tuning_is_neither_told_nor_a_second_trial(lab, tmp_path):
    export(lab, tmp_path / "out")
    edit_csv(tmp_path / "out" / "trials.csv", {(4, "hold"): "52", (4, "yield"): "0.2"})
    with pytest.raises(InputError, match="line 5, column hold: trial 4 ran with 50"):
        import_files(lab, [tmp_path / "out" / "trials.csv"])
    with pytest.raises(InputError, match="line 3, column trial: trial 4 is waiting for results, but ran"):
        take(lab, "trial,feed,hold,yield\n3,6,55,0.3\n4,8,52,0.2\n")


@pytest.mark.parametrize("source", ["sister.sqlite", "out", "out/trials.csv"])
def test_a_sister_with_the_same_numbers_and_tunings_is_not_taken_for_this_log(lab, tmp_path, source):
    differences = {"rig": {"driver": "sim", "plant": "heater"}, "experiment.prompt": "Fill it"}
    differences |= {"results.yield.range": [0, 2], "results.yield.noise": 0.1}
    with lab_log(tmp_path / "sister.sqlite", LINKED, differences) as sister:
        for number in (1, 2, 4):
            tell(sister, number, {"yield": 0.8 + number / 8, "impurity": 1})
        export(sister, tmp_path / "out")
    before = held(lab)
    imported = import_files(lab, [tmp_path / source])
    assert (imported.trials, imported.told, held(lab, range(5))) == ([5, 6, 7], [], before)
    assert [trial.score.objective for trial in lab.trials()[4:]] == [0.925, 1.05, 1.3]
    notes = " ".join(imported.notes)
    assert "head start" in notes and "lacks impurity" in notes and "outside its range here" in notes


@pytest.mark.parametrize("study", [MANUAL, LINKED, BY_HAND], ids=["manual", "linked", "by hand"])
@pytest.mark.parametrize("source", ["lab.sqlite", "out", "out.xlsx"])
def test_a_labs_campaign_imports_unchanged_and_its_waiting_trials_once_they_are_told(tmp_path, study, source):
    with lab_log(tmp_path / "lab.sqlite", study) as old, new_log(tmp_path, study) as log:
        for count in (2, 3):
            export(old, tmp_path / source.replace("lab.sqlite", "out"))
            import_files(log, [tmp_path / source])
            assert (held(log), log.awaiting(), log.recordings()) == (held(old)[:count], [], [])
            tell(old, 3, {"impurity": 1})


@pytest.mark.parametrize("source", ["lab.sqlite", "out", "out.xlsx"])
@pytest.mark.parametrize(("there", "here"), [(LINKED, MANUAL), (MANUAL, LINKED), (BY_HAND, LINKED)])
def test_results_pass_between_a_rig_with_a_link_and_one_without(tmp_path, there, here, source):
    with lab_log(tmp_path / "lab.sqlite", there) as old, new_log(tmp_path, here) as log:
        export(old, tmp_path / source.replace("lab.sqlite", "out"))
        import_files(log, [tmp_path / source])
        assert [(t.score.objective, t.score.margins) for t in log.trials()] == [
            (0.42, {"impurity": 0.5}),
            (0.5, {"impurity": -1}),
        ]
        # Nothing is known of the temperature of a batch that was not recorded.
        assert log.trial(1).score.feasible == (here is MANUAL)
        assert "hot" not in log.trial(1).score.chances


def test_a_result_in_another_unit_does_not_compare(lab, tmp_path):
    with (
        new_log(tmp_path, LINKED, {"results.yield.unit": "g"}) as log,
        pytest.raises(InputError, match="in g"),
    ):
        import_files(log, [lab.path])


def test_earlier_trials_need_no_objective_and_are_completed_later(tmp_path):
    header = "date;feed;hold;assay;yield;impurity\n"
    with new_log(tmp_path, overrides={"results.colour": {"range": [0, 10]}}) as log:
        rows = "1.2.2025;2;60;95;0,42;1,5\n2.2.2025;2;60;91;0,42;{}\n3.2.2025;5;50;;{};1\n"
        imported = take(log, header + rows.format("", "pending"))
        assert [(t.outcome, t.score.objective, t.context) for t in log.trials()] == [
            ("feasible", 0.42, {"assay": 95}),
            ("infeasible", 0.42, {"assay": 91}),
        ]
        assert any("line 4: left out, as it lacks yield" in note for note in imported.notes)
        imported = take(log, header + rows.format("1", "0,3"))
        assert (imported.trials, imported.told, imported.repeated) == ([3], [2], 1)
        assert [trial.outcome for trial in log.trials()] == ["feasible"] * 3
        assert tell(log, 1, {"impurity": 2.5}).outcome == "infeasible"
        with pytest.raises(InputError, match="line 2, column yield: 42 is outside its range"):
            take(log, "feed,hold,yield\n1,41,42\n")


def test_a_stated_margin_stands_beside_the_results_and_outlasts_a_correction(tmp_path):
    with new_log(tmp_path, LINKED) as log:
        take(
            log,
            "trial,feed,hold,hot_margin\nA,2,60,4\nB,3,75,-5\n",
            "trial,yield,impurity\nB,0.6,1\nA,0.4,3\n",
        )
        assert [t.score.margins for t in log.trials()] == [
            {"impurity": -1, "hot": 4},
            {"impurity": 1, "hot": -5},
        ]
        corrected = tell(log, 1, {"impurity": 1, "yield": 0.45}).score
        assert (corrected.objective, corrected.feasible, corrected.margins["hot"]) == (0.45, True, 4)


@pytest.mark.parametrize(
    "samples",
    [
        "0,50,0,\n600,52,1,0.1\n1200,54,2,\n1800,56,3,\n2400,58,4,0.4",
        "0,50,0,\n600,52,1,\n700,,,0.1\n1200,54,2,\n1800,56,3,\n2400,58,4,0.4",
        "\n".join(f"{300 * k},{50 + k},0,{0.55 if k < 2 else 0.1 if k < 8 else 0.4}" for k in range(9)),
        "\n".join(f"{300 * k},{50 + k},0,{ {2: 0.1, 8: 0.4}.get(k, '') }" for k in range(9)),
    ],
    ids=["gaps", "a row of its own", "held", "faster"],
)
def test_a_trace_keeps_the_gaps_of_a_sampled_signal_and_the_stated_results(tmp_path, samples):
    with new_log(tmp_path, LINKED, {"results.yield.equals": "final(C)"}) as log:
        traces = "trial,time_s,T,Q,C\n" + "".join(f"1,{row}\n" for row in samples.split("\n"))
        take(log, "trial,feed,hold,yield,impurity\n1,2,60,0.37,1\n", traces)
        (trial,) = log.trials(traces=True)
        assert (trial.outcome, trial.score.objective, trial.score.margins["hot"]) == ("feasible", 0.37, 12)
        np.testing.assert_equal(trial.traces[0].columns["C"], [math.nan, 0.1, math.nan, math.nan, 0.4])


def test_results_may_have_the_names_of_our_columns(tmp_path):
    names = ("note", "impurity_margin", "Objective", "Trial", "time")
    overrides = {f"results.{name}": {"range": [0, 9]} for name in names}
    with (
        lab_log(tmp_path / "lab.sqlite", overrides=overrides) as old,
        new_log(tmp_path, MANUAL, overrides) as log,
    ):
        tell(old, 1, dict(zip(names, range(3, 8), strict=True)))
        old.set_note(1, "=1+1")
        export(old, tmp_path / "out")
        import_files(log, [tmp_path / "out"])
        assert (held(log, [1]), log.trial(1).note) == (held(old, [1]), "=1+1")
