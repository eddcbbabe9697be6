"""The commands that drive a rig, as real processes."""

import json
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import asdict

import psutil
import pytest
from bench_plc import ORIGINAL, BenchPlc
from command import LABTUNER, labtuner, started, wait_until

from labtuner import resume, show
from labtuner.log import Log, LogWriter
from labtuner.records import Advice


@pytest.fixture
def plc(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with BenchPlc() as plc:
        (tmp_path / "loop.toml").write_text(plc.text, encoding="utf-8")
        yield plc


def in_second_experiment(plc, log="a.sqlite"):
    process = started("run", "loop.toml", "--log", log, "--yes", "--set", "rig.speed=10")
    wait_until(lambda: plc.writes.count(("SP", 60.0)) >= 2 or process.poll() is not None)
    assert process.poll() is None, process.stderr.read()
    return process


def shown(log="a.sqlite"):
    return asdict(show(log))


def test_run_validate_apply_and_restore(plc, tmp_path):
    run = labtuner("run", "loop.toml", "--log", "a.sqlite", typed="y\n")
    assert run.returncode == 0, run.stderr
    summary = json.loads(labtuner("show", "a.sqlite", "--json").stdout)
    assert (summary["state"], summary["trials"], plc.settings) == ("finished", 4, ORIGINAL)
    assert f"Trial {summary['recommended']['trial']} is recommended" in run.stdout

    assert (
        "not shown: about 57 more runs needed"
        in labtuner("validate", "a.sqlite", "--runs", 2, "--yes").stdout
    )
    assert (shown()["trials"], shown()["budget_used"]) == (6, 4)
    assert labtuner("apply", "a.sqlite", typed="n\n").returncode == 1
    assert plc.settings == ORIGINAL
    assert labtuner("apply", "a.sqlite", "--yes").returncode == 0
    assert plc.settings == ORIGINAL | summary["recommended"]["tuning"]
    assert labtuner("restore", "a.sqlite", "--yes").returncode == 0
    assert plc.settings == ORIGINAL
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.sqlite", "loop.toml"]


def test_a_search_that_stops_without_a_tuning_ends_with_status_1(plc):
    with LogWriter.create("a.sqlite", plc.study()) as log:
        log.add_advice(Advice("loop", finished="The valve does not move."), log.basis())
    resumed = labtuner("resume", "a.sqlite", "--yes")
    assert (resumed.returncode, resumed.stdout) == (1, "The valve does not move.\n")
    assert resume("a.sqlite", yes=True, quiet=True).fault == "The valve does not move."


def test_without_an_answer_nothing_is_written_and_no_log_is_left(plc, tmp_path):
    run = labtuner("run", "loop.toml", "--log", "a.sqlite")
    assert (run.returncode, plc.writes) == (2, [])
    assert "--yes" in run.stderr
    assert not (tmp_path / "a.sqlite").exists()


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_signals_stop_in_order_however_many_come(plc, name):
    process = in_second_experiment(plc)
    children = psutil.Process(process.pid).children()
    assert shown()["state"] in ("running", "proposing")
    for _ in range(3):
        process.send_signal(getattr(signal, name))
    _, errors = process.communicate(timeout=60)
    assert (process.returncode, plc.settings, shown()["state"]) == (1, ORIGINAL, "stopped")
    assert "Traceback" not in errors
    assert children
    assert not any(child.is_running() for child in children)


def test_after_kill_9_the_log_tells_and_restore_puts_the_plant_back(plc):
    process = in_second_experiment(plc)
    process.kill()
    process.communicate()
    assert plc.settings != ORIGINAL
    assert (shown()["state"], shown()["trials"]) == ("crashed", 1)
    assert "by hand: Kp = 1.5, Ti = 600, SP = 35" in labtuner("show", "a.sqlite").stdout
    assert labtuner("restore", "a.sqlite", "--yes").returncode == 0
    assert (plc.settings, shown()["state"]) == (ORIGINAL, "stopped")


def test_a_full_disk_stops_the_campaign_and_restores_the_plant(plc):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (140_000, 140_000))

    longer = ["--set", "experiment.steps=300", "--set", "rig.speed=2000", "--set", "search.budget=50"]
    # On a busy computer some experiments are void, and their samples take room too.
    longer += ["--set", "safety.voids_to_pause=50"]
    run = labtuner("run", "loop.toml", "--log", "a.sqlite", "--yes", *longer, preexec_fn=limit_file_size)
    assert (run.returncode, plc.settings) == (1, ORIGINAL)
    assert "a.sqlite: the log cannot be used" in run.stderr
    assert "Traceback" not in run.stderr
    assert shown()["trials"] == run.stderr.count("overshoot margin") > 0


def test_a_folder_that_turns_read_only_stops_the_campaign_and_restores_the_plant(plc, tmp_path, monkeypatch):
    if os.geteuid() == 0:
        drop_rights = ["setpriv", "--bounding-set=-dac_override"]
        if not shutil.which("setpriv") or subprocess.run([*drop_rights, "true"]).returncode:
            pytest.skip("root may write anywhere, and cannot give that right up here")
        monkeypatch.setattr("command.LABTUNER", [*drop_rights, *LABTUNER])
    process = in_second_experiment(plc, "logs/a.sqlite")
    (tmp_path / "logs").chmod(0o555)
    _, errors = process.communicate(timeout=60)
    (tmp_path / "logs").chmod(0o755)
    assert (process.returncode, plc.settings) == (1, ORIGINAL)
    assert "its folder can be written" in errors
    assert shown("logs/a.sqlite")["trials"] == 1


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("search.budgt=3", "cstr.toml, search.budgt: unknown key; did you mean 'budget'?"),
        ("search.strategy=papr", "search.strategy: 'papr' is not known; did you mean 'paper'?"),
        ("rig.constants.cA0=1", "rig.constants.cA0"),
        ("controller.horizon=0", "controller.horizon"),
        ("rig.driver=modbus", "rig.driver"),
        ("budget", "write it as key=value"),
    ],
)
def test_a_mistake_in_a_study_is_one_message_and_exit_status_2(tmp_path, assignment, words):
    run = labtuner("run", "cstr", "--set", assignment, cwd=tmp_path)
    assert (run.returncode, len(run.stderr.splitlines()), list(tmp_path.iterdir())) == (2, 1, [])
    assert words in run.stderr


def test_a_dead_rig_is_named(tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        options = ["--rig", f"zmq://{address}", "--yes", "--set", "search.strategy=best_measured"]
        run = labtuner("run", "cstr", *options, cwd=tmp_path)
    assert (run.returncode, list(tmp_path.iterdir())) == (1, [])
    assert address in run.stderr


@pytest.mark.long
def test_the_api_runs_from_a_bare_script_and_says_when_nothing_is_feasible(tmp_path):
    script = """
import sys, labtuner
changes = {"rig.speed": "max", "search.budget": 3, "search.strategy": "paper"}
changes["constraints.temperature.high"] = 101
summary = labtuner.run("cstr", "a.sqlite", overrides=changes, quiet=True)
assert labtuner.show("a.sqlite") == summary
labtuner.export("a.sqlite", "out")
print(summary.state, summary.trials, summary.recommended, "tensorflow" in sys.modules, summary.verdict)
"""
    (tmp_path / "tune.py").write_text(script)
    run = subprocess.run([sys.executable, "tune.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.startswith("finished 3 None False No tuning is recommended: none"), run.stderr
    assert run.stderr == ""
    assert (tmp_path / "out" / "trials.csv").exists()
    with Log.open(tmp_path / "a.sqlite") as log:
        assert {"labtuner", "trieste", "casadi", "python"} <= set(log.versions())
    refused = labtuner("apply", tmp_path / "a.sqlite")
    assert refused.returncode == 1
    assert "none is recommended" in refused.stderr
