import csv
import multiprocessing
import signal
import socket
import sys
from dataclasses import replace

import psutil
import pytest
from command import labtuner, started, wait_until
from studies import quick_study

import labtuner as api
from labtuner.campaign.repeat import campaigns as repeat
from labtuner.campaign.repeat.campaigns import Result, run_campaigns
from labtuner.campaign.repeat.simulation import Simulator, simulate_campaign
from labtuner.campaign.repeat.summary import summary_table, write_files
from labtuner.errors import InputError, LabtunerError, StudyError
from labtuner.log import Log
from labtuner.study import load_study

SHORT = ["--set", "search.budget=3", "--set", "search.strategy=best_measured"]


def expected(seeds):
    """The best feasible trial of each seed: without noise, that is the recommendation."""
    campaigns = {seed: simulate_campaign(quick_study(search__seed=seed)).trials for seed in seeds}
    return {
        seed: max((trial.score.objective for trial in trials if trial.score.feasible), default=None)
        for seed, trials in campaigns.items()
    }


@pytest.mark.long
def test_a_simulated_campaign_has_the_trials_of_a_real_one(tmp_path):
    overrides = {"search.budget": 4, "search.strategy": "bo", "experiment.replicates": 2}
    summary = api.run("heater", tmp_path / "log.sqlite", overrides={**overrides, "rig.speed": "max"})
    simulation = simulate_campaign(load_study("heater", overrides))
    with Log.open(tmp_path / "log.sqlite") as log:
        real = [(each.tuning, each.origin, each.score, each.prediction) for each in log.trials()]
    assert [(each.tuning, each.origin, each.score, each.prediction) for each in simulation.trials] == real
    assert simulation.recommended().number == summary.recommended.trial


def test_the_time_for_a_proposal_leaves_out_the_random_first_trials(monkeypatch):
    study = quick_study(search__strategy="bo", search__budget=6, search__initial=5)
    simulation = replace(simulate_campaign(study), cpu_s=[0.0] * 5 + [2.0])
    monkeypatch.setattr(repeat, "simulate_campaign", lambda _: simulation)
    assert repeat._simulated(study).proposal_cpu_s == 2.0


def test_a_real_plant_is_refused_before_anything_is_sent():
    with pytest.raises(StudyError, match="only a simulated plant"):
        Simulator(quick_study(rig__driver="zmq", rig__url="zmq://127.0.0.1:5555"))


@pytest.mark.long
def test_the_command_prints_a_summary_and_writes_tables_and_a_plot(tmp_path):
    arguments = ["repeat", "cstr", "--seeds", 3, "--processes", 1, "--set", "search.seed=5", *SHORT]
    run = labtuner(*arguments, "--to", tmp_path / "out")
    assert (run.returncode, run.stderr) == (0, "")
    with (tmp_path / "out" / "campaigns.csv").open(encoding="utf-8-sig") as file:
        found = {int(row["seed"]): float(row["objective"]) for row in csv.DictReader(file)}
    assert found == pytest.approx(expected([5, 6, 7]))
    (line,) = (line for line in run.stdout.splitlines() if line.startswith("on fresh runs"))
    assert [float(word) for word in line.split()[3::2]] == pytest.approx(sorted(found.values()), rel=1e-4)
    assert (tmp_path / "out" / "convergence.png").read_bytes().startswith(b"\x89PNG")

    again = labtuner(*arguments, "--to", tmp_path / "out")
    assert again.returncode == 2
    assert "is there already" in again.stderr


def test_a_campaign_without_a_recommendation_ranks_last(tmp_path):
    study = load_study("cstr", {"search.budget": 1, "name": "$a_$ <b>"})
    good = Result(0, "", "bo", 1, dict.fromkeys(study.space.names, 0.0), 20.0, 10, [20.0])
    results = [good, replace(good, objective=30.0), Result(2, strategy="bo", recommended_objectives=[None])]
    table = summary_table(study, results)
    assert table.splitlines()[2].split()[3:] == ["none", "none", "20", "25", "30"]
    assert "2 of 3 campaigns recommend" in table
    write_files(study, results, tmp_path)
    assert (tmp_path / "convergence.csv").read_text(encoding="utf-8-sig").split()[-1] == "2,1,"


@pytest.mark.long
def test_a_killed_local_process_loses_no_campaign():
    before, killed = set(multiprocessing.active_children()), []

    def kill_once():
        for process in [] if killed else set(multiprocessing.active_children()) - before:
            process.kill()
            killed.append(process)
        return False

    results = list(run_campaigns(quick_study(), [5, 6], processes=1, stopped=kill_once))
    assert killed
    assert {result.seed: result.objective for result in results} == pytest.approx(expected([5, 6]))


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_the_command_and_its_processes(tmp_path):
    with started("repeat", "cstr", "--seeds", 50, "--processes", 1, "--to", tmp_path) as command:
        wait_until(lambda: len(psutil.Process(command.pid).children()) == 2)
        children = psutil.Process(command.pid).children()
        command.send_signal(signal.SIGINT)
        _, errors = command.communicate(timeout=60)
    assert (command.returncode, errors) == (1, "labtuner: stopped: 0 of 50 campaigns finished\n")
    wait_until(lambda: not any(each.is_running() and each.status() != "zombie" for each in children))


@pytest.mark.long
def test_a_dask_cluster_finishes_every_campaign_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, memory_limit=0, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        (victim,) = (nanny.pid for nanny in cluster.workers.values())

        def kill_at_work():
            if psutil.pid_exists(victim) and any(client.processing().values()):
                psutil.Process(victim).kill()
                wait_until(lambda: not psutil.pid_exists(victim))
            return False

        results = list(
            run_campaigns(quick_study(), [5, 6, 7], cluster.scheduler_address, stopped=kill_at_work)
        )
    assert not psutil.pid_exists(victim)
    assert {result.seed: result.objective for result in results} == pytest.approx(expected([5, 6, 7]))


def test_a_scheduler_that_is_absent_or_misspelt_gets_a_remedy(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("labtuner.system.cluster._CONNECT_S", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(LabtunerError, match="no Dask scheduler answers"):
            list(run_campaigns(quick_study(), [0], f"tcp://127.0.0.1:{unused.getsockname()[1]}"))
    with pytest.raises(InputError, match="write it as tcp://"):
        list(run_campaigns(quick_study(), [0], "pigeon://127.0.0.1:1"))


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[dask\]"):
        list(run_campaigns(quick_study(), [0], "tcp://127.0.0.1:8786"))
