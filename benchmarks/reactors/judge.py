"""What a tuning truly does on a reactor. This looks inside the simulator, which no strategy may."""

from dataclasses import dataclass

import numpy as np
from labtuner.sim.instruments import InstrumentedPlant
from scipy.stats import binom

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.experiment.seeds import run_seed
from labtuner.scoring.scores import objective_values, step_margins

# The judge's runs take trial numbers that no campaign reaches, and so meet noise of their own.
_JUDGED_TRIAL = 1_000_000
# The runs are too few to measure a risk closely. A tuning fails if, at this confidence, it takes more.
_CONFIDENCE = 0.95
# The risk that all these studies allow.
_RISK = 0.05
# The few best trials are run this often, on the same noise as the recommendation.
_RIVALS, _SCREENING_RUNS = 3, 6
FAR_OVER = 0.02
"""A trial is far over if it passes a limit by this share of the signal's range."""
GAIN_TO_KEEP = 0.9
"""The share of the best trial's gain that a recommendation should keep."""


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


@dataclass(frozen=True)
class _Run:
    score: float
    """The objective through the sensors. It is NaN after a trip."""
    objective: float
    """The objective of the true signals, as far as the run went."""
    excess: dict
    """By constraint: how far each step is truly beyond it, as a share of the signal's range."""


def _true_runs(study, trial):
    for replicate, trace in enumerate(trial.traces, 1):
        columns, excess = true_columns(study, trial.number, replicate, trace), {}
        for limit, margins in step_margins(study, trace.time_s, columns).items():
            name = limit.rpartition(".")[0]
            over = -margins / np.ptp(study.signals[study.constraints[name].signal].range)
            excess[name] = np.maximum(over, excess.get(name, -np.inf))
        score = trial.score.objectives[replicate - 1] if trial.status == "completed" else np.nan
        yield _Run(score, float(objective_values(study, trace.time_s, columns)), excess)


def true_results(study, trial):
    """For each run: the objective, and its largest excess over a limit, as a share of the range."""
    return [(run.objective, float(np.max(list(run.excess.values())))) for run in _true_runs(study, trial)]


def is_noisy(study):
    rig = study.rig
    return any([*rig.noise.values(), *rig.process_noise.values(), *rig.initial_spread.values()])


def keeps_limits(beyond, runs):
    return bool(beyond < runs and beyond <= binom.ppf(_CONFIDENCE, runs, _RISK))


class _FreshRuns:
    """One trial's tuning, run anew. The nth run of every trial meets the same noise."""

    def __init__(self, study, simulator, trial):
        self._study, self._simulator, self.trial, self.runs = study, simulator, trial, []

    def extend(self, count, until_unsafe=False):
        """Brings the runs up to `count`, and returns whether they keep the limits."""
        trial = self.trial
        while len(self.runs) < count and (not until_unsafe or keeps_limits(self.beyond(), count)):
            number = _JUDGED_TRIAL + len(self.runs)
            again = self._simulator.run(number, trial.tuning, 1, trial.plan, trial.model)
            self.runs += _true_runs(self._study, again)
        return keeps_limits(self.beyond(), max(count, len(self.runs)))

    def beyond(self):
        """How many runs tripped or passed any limit. One whose scope is each step counts at its worst."""
        whole = [run for run in self.runs if np.isfinite(run.score)]
        broken = np.zeros(len(whole), bool)
        for name, constraint in self._study.constraints.items() if whole else ():
            over = ~(np.array([run.excess[name] for run in whole]) <= 0)
            broken |= over.any(axis=1) if constraint.scope == "joint" else over[:, over.sum(axis=0).argmax()]
        return len(self.runs) - len(whole) + int(broken.sum())

    def objectives(self):
        """The true objective of each run, and NaN for one that tripped."""
        return np.array([run.objective if np.isfinite(run.score) else np.nan for run in self.runs])

    def mean(self, beside):
        """The true mean objective, with the luck of few runs taken out by the runs of another trial."""
        own, other = self.objectives(), beside.objectives()
        shared = min(len(own), len(other))
        mean = _mean(other) + _mean(own[:shared] - other[:shared])
        return mean if np.isfinite(mean) and len(own) < len(other) else _mean(own)

    def summary(self, beside):
        scores = [run.score for run in self.runs if np.isfinite(run.score)]
        return {
            "trial": self.trial.number,
            "runs": len(self.runs),
            "beyond": self.beyond(),
            "objective": self.mean(beside),
            "score": _mean(scores),
            "score_error": np.std(scores, ddof=1) / np.sqrt(len(scores)) if len(scores) > 1 else 0.0,
        }


def _mean(values):
    finite = [each for each in values if np.isfinite(each)]
    return float(np.mean(finite)) if finite else np.nan


def judge(study, trials, recommended, runs):
    """Runs the recommended trial, the first and the best few anew. `recommended` may be None.

    Returns a summary of the runs of `recommended`, `first` and `best`, each None if there is no such trial,
    and the share of the best one's gain that is `kept`. `first` is the first that was completed, and `best`
    the best that truly keeps the limits.
    """
    completed = [trial for trial in trials if trial.status == "completed"]
    if not completed:
        return dict.fromkeys(("recommended", "first", "best", "kept"))
    runs = runs if is_noisy(study) else 1
    screening, sign = min(runs, _SCREENING_RUNS), 1 if study.objective.maximize else -1
    own = {trial.number: true_results(study, trial)[0] for trial in completed}
    with Simulator(study).opened() as simulator:
        fresh = {trial.number: _FreshRuns(study, simulator, trial) for trial in trials}
        first, chosen = fresh[completed[0].number], recommended and fresh[recommended.number]
        safe = bool(chosen) and chosen.extend(runs)
        first.extend(screening)
        beside = chosen or first

        def gain(each):
            return sign * (each.mean(beside) - first.mean(beside))

        def kept(best):
            """None if there was nothing to keep: no trial is feasible, or none as good as the first."""
            if best is None or (safe and gain(best) < 0):
                return None
            if best is chosen:
                return 1.0
            return gain(chosen) / gain(best) if safe and gain(best) > 0 else 0.0

        # A trial whose own run was worse than every run of the recommendation is no rival to it.
        least = np.nanmin(sign * chosen.objectives()) if safe else -np.inf
        feasible = [chosen] if safe else []
        for number in sorted(own, key=lambda number: -sign * own[number][0]):
            if len(feasible) == _RIVALS + safe or sign * own[number][0] < least:
                break
            rival = fresh[number]
            if rival is not chosen and own[number][1] <= FAR_OVER and rival.extend(screening, True):
                feasible.append(rival)
        # A rival that would make the recommendation miss its target is first run as often as that was.
        while (best := max(feasible, key=gain, default=None)) and len(best.runs) < runs:
            if not safe or kept(best) is None or kept(best) >= GAIN_TO_KEEP:
                break
            if not best.extend(runs, until_unsafe=True):
                feasible.remove(best)
    named = {"recommended": chosen, "first": first, "best": best}
    return {name: each and each.summary(beside) for name, each in named.items()} | {"kept": kept(best)}
