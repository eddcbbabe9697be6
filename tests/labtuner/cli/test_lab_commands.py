"""A lab's day from the command line and from Python."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from command import LABTUNER, labtuner, wait_until
from lab_studies import ASSAY, OWN_SENSOR, PROMPT, batch, manual
from typer.testing import CliRunner

import labtuner as api
from labtuner.cli.app import app
from labtuner.cli.terminal.summary import summary_text
from labtuner.log import Log, LogWriter
from labtuner.records import Advice, Drift, Prediction, Recommendation, Score
from labtuner.study import load_study

WITH_ASSAY = {"context": {"assay": ASSAY["context.assay"]}}


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.sqlite"


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_asking_and_telling_lead_to_a_recommendation_without_another_command(log):
    for number, (made, colour) in enumerate([(0.2, 1), (0.5, 2), (0.7, 9)], 1):
        asked = api.ask(log, study=manual())
        assert asked.trial == asked["trial"] == dict(asked)["trial"] == number
        assert 20 <= asked.tuning["T"] <= 80 and asked["tuning"]["base"] in ("NaOH", "KOH")
        api.tell(log, np.int64(number), {"yield": np.float32(made), "colour": np.int8(colour)})
    summary = api.show(log)
    assert (summary.state, summary.recommended.trial, summary.awaiting) == ("finished", 2, [])
    assert len(api.tables(log)["trials"]["trial"]) == 3
    with pytest.raises(api.InputError, match=r"budget of 3 is spent(.|\n)*search.budget"):
        api.ask(log)

    api.exclude(log, np.float64(2), why="a dirty flask")
    assert api.show(log).recommended.trial == 1
    assert command("exclude", log, "--trial", 2, "--undo") == "Trial 2 counts again.\n"
    assert api.show(log).recommended.trial == 2
    with Log.open(log) as opened:
        assert "Trial 2 was excluded: a dirty flask" in [event.text for event in opened.events()]


def test_the_context_stands_and_a_refused_ask_changes_nothing(log):
    study = manual(**WITH_ASSAY)
    with pytest.raises(api.InputError, match="--context assay=VALUE"):
        api.ask(log, study=study)
    assert not list(log.parent.iterdir())
    first = api.ask(log, study=study, context={"assay": 95})
    before = log.read_bytes()
    with pytest.raises(api.InputError, match=f"Trial 1: T = {first.tuning['T']:.7g}(.|\n)*labtuner tell"):
        api.ask(log, context={"assay": 99})
    with pytest.raises(api.InputError, match="another study"):
        api.ask(log, study=manual())
    assert log.read_bytes() == before

    assert "Waiting for colour of trial 1" in command("tell", log, "--trial", 1, "yield=0,3")
    assert "corrected from 0.3 mol to 0.4 mol" in command("tell", log, "--trial", 1, "yield=0.4", "colour=1")
    asked = json.loads(command("ask", log, "--json"))
    assert (asked["trial"], asked["context"]) == (2, {"assay": 95})
    assert json.loads(command("show", log, "--json"))["awaiting"] == [2]
    text = command("show", log)
    assert "yield = 0.4 mol, colour = 1" in text and "The context at hand: assay = 95 %" in text


def test_ask_refuses_a_rig_that_has_a_link(log):
    with pytest.raises(api.StudyError, match="labtuner run"):
        api.ask(log, study="cstr")
    assert not log.exists()


def test_tell_loads_no_heavy_library(log):
    api.ask(log, study=manual())
    arguments = [sys.executable, "-X", "importtime", *LABTUNER[1:], "tell", log, "--trial", "1", "colour=2"]
    run = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert not {line.split("|")[-1].strip() for line in run.stderr.splitlines()} & {
        "tensorflow",
        "casadi",
        "numba",
    }


def test_yes_does_not_answer_the_operators_step_and_a_pipe_does(tmp_path, log):
    batch(tmp_path, PROMPT | ASSAY | OWN_SENSOR)
    arguments = ("run", tmp_path / "study.toml", "--log", log, "--yes", "--context", "assay=91")
    run = labtuner(*arguments, typed="\n96\nnot yet\nassay=96\n")
    assert run.returncode == 0 and "Trial 3 waits for the operator" in run.stdout
    assert run.stderr.count("Empty and charge the reactor") == 3 and run.stderr.count("Still waiting") == 2
    with Log.open(log) as opened:
        assert opened.state == "waiting" and opened.advice_is_current()
        assert [trial.context["assay"] for trial in opened.trials() if trial.finished] == [91, 96]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_is_asked_for_results_and_what_is_typed_ahead_charges_nothing(tmp_path, log):
    batch(tmp_path, PROMPT | ASSAY)
    keys, terminal = os.openpty()
    shown = tmp_path / "shown.txt"
    arguments = [*LABTUNER, "run", tmp_path / "study.toml", "--log", log, "--yes"]
    with (
        shown.open("w") as file,
        subprocess.Popen(arguments, stdin=terminal, stdout=file, stderr=file) as run,
    ):
        try:
            for words, times, typed in [
                ("assay (90 to 100 %):", 1, "95\n"),
                ("Press Enter", 1, "\n"),
                ("yield (0 to 0.8 mol):", 1, "4\n"),
                ("yield (0 to 0.8 mol):", 2, "0,4\n\n\n"),
                ("Press Enter", 2, "\n"),
                ("Trial 2, yield", 1, None),
                ("Press Enter", 3, "no\n"),
            ]:
                wait_until(lambda words=words, times=times: shown.read_text().count(words) >= times)
                os.write(keys, typed.encode()) if typed else api.tell(log, 2, {"yield": 0.5})
            assert run.wait(90) == 0
        finally:
            run.kill()
            os.close(keys)
            os.close(terminal)
    assert "outside its range" in shown.read_text()
    with Log.open(log) as opened:
        assert (opened.state, opened.budget_used(), opened.trial(1).results) == ("waiting", 2, {"yield": 0.4})


def test_a_loaded_controller_gives_the_inputs_of_its_trial(tmp_path, log):
    batch(tmp_path, OWN_SENSOR | {"search.budget": 1})
    api.run(tmp_path / "study.toml", log, quiet=True)
    with Log.open(log) as opened:
        columns = opened.traces(1)[0].columns
    controller = api.load_controller(log)
    inputs = [controller.step({"V": volume, "SP": np.int64(5)})["F"] for volume in columns["V"][:-1]]
    assert inputs == pytest.approx(columns["F"][:-1])
    assert controller.step({"V": np.nan, "SP": 5}) == {"F": 0} and controller.failed
    with pytest.raises(api.InputError, match="SP is missing"):
        controller.step({"V": 1})
    api.exclude(log, 1)
    with pytest.raises(api.InputError, match="no tuning is recommended"):
        api.load_controller(log)
    assert api.load_controller(log, np.int64(1)).trial == 1


def test_a_manual_rig_has_no_controller_to_load(log):
    api.ask(log, study=manual())
    with pytest.raises(api.InputError, match=r"no \[controller\]"):
        api.load_controller(log)


def advised(log, advice):
    with LogWriter.open(log) as writer:
        writer.add_advice(advice, writer.basis())
        return api.show(log), summary_text(writer)


def test_an_imported_trial_is_recommended_with_no_chance_stated(log, capsys):
    with LogWriter.create(log, load_study(manual())) as writer:
        writer.import_trial({"T": 50, "base": 0}, "completed", Score(0.6, True, {"pale": 2}))
    summary, text = advised(log, Advice("bo", None, Recommendation(1, Prediction(0.6, 0.1, None))))
    assert "no trial has been run on this plant" in summary.headline
    assert "%" not in text and "chance" not in text.replace(str(log), "")
    api.apply(log, quiet=True)
    assert "has not been run on this plant" in capsys.readouterr().err


def test_with_a_drift_or_a_context_the_headline_gives_the_forecast(log):
    api.ask(log, study=manual(**WITH_ASSAY), context={"assay": 99})
    api.tell(log, 1, {"yield": 0.158, "colour": 1})
    api.ask(log, context={"assay": 92})
    advice = Advice("bo", None, Recommendation(1, Prediction(0.142, 0.003, 0.9)))
    assert (
        "context assay = 92 %, the model forecasts an objective of 0.142" in advised(log, advice)[0].headline
    )
    verdict = advised(log, replace(advice, drift=Drift(-0.004, -0.005, -0.003, "It falls.")))[0].verdict
    assert all(words in verdict for words in ("For today", "0.142", "It falls.", "yield, colour of trial 2"))


def test_show_gives_the_best_tuning_for_a_context_and_changes_nothing(log):
    study = manual(**WITH_ASSAY, search={"budget": 12, "initial": 12})
    for assay in np.linspace(90, 100, 12):
        asked = api.ask(log, study=study, context={"assay": assay})
        api.tell(log, asked.trial, {"yield": 0.7 - ((asked.tuning["T"] - 50) / 40) ** 2, "colour": 1})
    before = log.read_bytes()
    shown = json.loads(command("show", log, "--json", "--context", "assay=95"))
    assert (shown["context"], shown["for_context"]["context"]) == ({"assay": 100}, {"assay": 95})
    assert shown["for_context"]["tuning"]["T"] == pytest.approx(50, abs=8)
    assert shown["for_context"]["prediction"]["objective"] == pytest.approx(0.7, abs=0.05)
    assert log.read_bytes() == before
