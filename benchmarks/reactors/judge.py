"""What a tuning truly does on a reactor. This looks inside the simulator, which no strategy may."""

import numpy as np
from labtuner.sim.instruments import InstrumentedPlant
from scipy.stats import binom

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.experiment.seeds import run_seed
from labtuner.scoring.scores import objective_values, step_margins

# The judge's runs take a trial number that no campaign reaches, and so meet noise of their own.
_JUDGED_TRIAL = 1_000_000
# The runs are too few to measure a risk closely. A tuning fails if, at this confidence, it takes more.
_CONFIDENCE = 0.95


def true_columns(study, number, replicate, trace):
    """The true values behind a trial's trace, from playing its inputs again with its noise."""
    sources = {name: study.signals[name].reference_for or name for name in study.outputs}
    plant = InstrumentedPlant(study, sources, study.rig.initial)
    plant.begin(run_seed(study, number, replicate), {name: study.signals[name].safe for name in study.inputs})
    rows = []
    for step in range(len(trace)):
        for name, read in plant.measured.items():
            assert np.isclose(read, trace.columns[name][step], equal_nan=True), "this is not the same run"
        rows.append(plant.plant.values())
        plant.advance(study.experiment.sample_time_s, {n: trace.columns[n][step] for n in study.inputs})
    return trace.columns | {name: np.array([row[source] for row in rows]) for name, source in sources.items()}


def _true_runs(study, trial):
    """For each run: the objective, and the excess over the limits at each step, as a share of the range."""
    for replicate, trace in enumerate(trial.traces, 1):
        columns = true_columns(study, trial.number, replicate, trace)
        excess = [
            -margins / np.ptp(study.signals[study.constraints[name.rpartition(".")[0]].signal].range)
            for name, margins in step_margins(study, trace.time_s, columns).items()
        ]
        yield float(objective_values(study, trace.time_s, columns)), np.max(excess, axis=0)


def true_results(study, trial):
    """For each run: the objective, and its largest excess over a limit, as a share of the range."""
    return [(objective, float(excess.max())) for objective, excess in _true_runs(study, trial)]


def judge(study, trial, runs):
    """Runs a trial's tuning anew, and returns the mean objective and how many runs passed a limit.

    Where the study's risk is for each step by itself, they are counted at the worst step.
    """
    with Simulator(study).opened() as simulator:
        again = simulator.run(_JUDGED_TRIAL, trial.tuning, runs, trial.plan, trial.model)
    if again.status != "completed":
        return {"objective": 0.0, "beyond": runs, "runs": runs}
    objectives, excess = zip(*_true_runs(study, again), strict=True)
    beyond = ~(np.array(excess) <= 0)
    each_step = all(each.scope == "each_step" for each in study.constraints.values())
    count = beyond.sum(axis=0).max() if each_step else beyond.any(axis=1).sum()
    return {"objective": np.mean(objectives), "beyond": int(count), "runs": runs}


def keeps_limits(judged, risk=0.05):
    return judged["beyond"] <= binom.ppf(_CONFIDENCE, judged["runs"], risk)
