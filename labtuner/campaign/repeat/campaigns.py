"""Many seeded campaigns on a simulated plant, shared among local processes or a Dask cluster."""

import json
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from concurrent.futures.process import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from threading import Thread

from labtuner import plugins
from labtuner.campaign.repeat.simulation import Simulator, simulate_campaign
from labtuner.errors import InputError, LabtunerError
from labtuner.log.json_records import from_plain, to_json
from labtuner.records import Tuning
from labtuner.study import Study, parse_study
from labtuner.system.cluster import dask_client

FRESH_RUNS = 10
"""How often each recommended tuning is run again, with new noise, to judge it."""

# How promptly a stop is noticed.
_TURN_S = 0.2
# Each process holds its own TensorFlow, of about 0.8 GB.
_MOST_PROCESSES = 4


@dataclass(frozen=True)
class Result:
    """What one campaign came to. With a `failure`, the rest is empty."""

    seed: int
    failure: str = ""
    strategy: str = ""
    trial: int | None = None
    tuning: Tuning | None = None
    objective: float | None = None
    """Of the recommended tuning on fresh runs, so that luck in its own trial does not count."""
    fresh_runs_feasible: int = 0
    recommended_objectives: list[float | None] = field(default_factory=list)
    """After each trial, as the model expected."""
    infeasible_trials: int = 0
    tripped_trials: int = 0
    proposal_cpu_s: float = 0.0
    """The median over the proposals that a model made, if there were any."""
    notes: list[str] = field(default_factory=list)


def run_campaigns(
    study: Study,
    seeds: Sequence[int],
    scheduler: str | None = None,
    processes: int | None = None,
    stopped: Callable[[], bool] = lambda: False,
) -> Iterator[Result]:
    """Each result as it comes. A campaign whose process dies is run again, and one that fails is reported."""

    def executor(count: int) -> AbstractContextManager[Executor]:
        if scheduler is not None:
            return _cluster(scheduler)
        return _local_processes(min(count, processes or min(os.cpu_count() or 1, _MOST_PROCESSES)))

    waiting = list(seeds)
    for last_attempt in (False, False, True):
        lost = []
        with executor(len(waiting)) as pool:
            arguments = (study.text, str(study.folder), study.source)
            running = {pool.submit(_campaign, *arguments, seed): seed for seed in waiting}
            while running and not stopped():
                for future in wait(running, _TURN_S, FIRST_COMPLETED).done:
                    seed = running.pop(future)
                    try:
                        yield _result(future, seed)
                    except (BrokenExecutor, CancelledError):
                        lost.append(seed)
                        if last_attempt:
                            yield Result(seed, "its process was lost three times; memory may be short")
        waiting = sorted(lost)
        if not waiting or stopped():
            return


def _result(future: "Future[str]", seed: int) -> Result:
    try:
        return from_plain(Result, json.loads(future.result()))
    except (BrokenExecutor, CancelledError):
        raise
    except Exception as error:
        return Result(seed, f"{error!r}; does every worker have this version of labtuner?")


def _campaign(text: str, folder: str, source: str, seed: int) -> str:
    """Runs in another process, perhaps on another computer, so it takes and gives only text and numbers."""
    try:
        return to_json(_simulated(parse_study(text, Path(folder), source, {"search.seed": seed})))
    except Exception as error:
        return to_json(Result(seed, str(error) if isinstance(error, LabtunerError) else repr(error)))


def _simulated(study: Study) -> Result:
    simulation = simulate_campaign(study)
    best, scores = simulation.recommended(), []
    if best is not None:
        with Simulator(study).opened() as simulator:
            numbers = range(study.search.budget + 1, study.search.budget + 1 + FRESH_RUNS)
            scores = [simulator.run(number, best.tuning, replicates=1).score for number in numbers]
    objectives = [score.objective for score in scores if score and score.objective is not None]
    modelled_s = [s for s, trial in zip(simulation.cpu_s, simulation.trials, strict=True) if trial.prediction]
    return Result(
        study.search.seed,
        strategy=simulation.strategy,
        trial=best.number if best else None,
        tuning=best.tuning if best else None,
        objective=sum(objectives) / len(objectives) if objectives else None,
        fresh_runs_feasible=sum(score.feasible for score in scores if score),
        recommended_objectives=[
            each.prediction.objective if each else None for each in simulation.recommendations
        ],
        infeasible_trials=sum(not trial.score.feasible for trial in simulation.trials if trial.score),
        tripped_trials=sum(
            trial.status == "tripped" and not trial.ended_early for trial in simulation.trials
        ),
        proposal_cpu_s=median(modelled_s or simulation.cpu_s),
        notes=simulation.notes,
    )


@contextmanager
def _local_processes(count: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent) as pool:
        try:
            yield pool
        finally:
            # A pool would otherwise wait for the campaigns in progress, which nobody wants any more.
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()


def _follow_parent() -> None:
    """Ctrl-C is the parent's to handle, and a worker must not outlive a parent that was killed."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        client = dask_client(address, "--scheduler")
    except ModuleNotFoundError as error:
        raise InputError(f"--scheduler {plugins.missing_package(error)}") from None
    with client:
        yield client.get_executor(pure=False)
