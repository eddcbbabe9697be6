"""Searches on functions whose answers are known, through real traces and real scoring but without a rig."""

from pathlib import Path

import numpy as np
import tomlkit

from labtuner.records import Trace, Trial
from labtuner.scoring.scores import score
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import parse_study

SQUARE = {"x": {"low": 0, "high": 1}, "y": {"low": 0, "high": 1}}
BELOW_ONE = {"limit": {"expression": "final(g)", "high": 1}}


def analytic_study(parameters=SQUARE, constraints=BELOW_ONE, sense="minimize", replicates=1, **search):
    """The objective is the last value of the signal f, and limits are on g and h."""
    table = {
        "format": 1,
        "rig": {"driver": "zmq", "url": "zmq://127.0.0.1:5555"},
        "experiment": {"sample_time_s": 1, "steps": 1, "replicates": replicates},
        "signals": {name: {"range": [-100, 100]} for name in "fgh"},
        "parameters": parameters,
        "objective": {sense: "final(f)"},
        "constraints": constraints,
        "search": {"strategy": "bo", **search},
    }
    return parse_study(tomlkit.dumps(table), Path()).without_rig()


def measured(study, number, tuning, values, noise=0.0, origin="search"):
    """`values` are f, g and h, as far as given, or None for a trip. Noise is also in the first sample."""
    random = np.random.default_rng([study.search.seed, number, 99])
    ends = [*(values or ()), 0.0, 0.0, 0.0]
    traces = [
        Trace(
            np.array([0.0, 1.0]),
            {name: random.normal([0.0, end], noise) for name, end in zip("fgh", ends, strict=False)},
        )
        for _ in range(study.experiment.replicates)
    ]
    status = "completed" if values else "tripped"
    return Trial(number, dict(tuning), status, origin, score(study, traces, tripped=not values), traces)


def measure_all(study, plant, tunings, noise=0.0):
    return [measured(study, n, tuning, plant(**tuning), noise) for n, tuning in enumerate(tunings, 1)]


def evidence(study, trials=(), **more):
    return Evidence(study, trials, len(trials) + 1, **more)


def search(study, plant, budget, noise=0.0):
    """The trials, and the one recommended at the end. No fit may fail on the way."""
    trials = []
    while True:
        advice = choose.advise(evidence(study, trials), propose=len(trials) < budget)
        assert all("first trial" in note for note in advice.notes), advice.notes
        if advice.proposal is None:
            return trials, advice.recommendation and trials[advice.recommendation.trial - 1]
        tuning = advice.proposal.tuning
        assert not study.space.problem(tuning)
        trials.append(measured(study, len(trials) + 1, tuning, plant(**tuning), noise))


def bowl(x, y):
    """Under g <= 1 the least f is 0.18, at (0.5, 0.5)."""
    return (x - 0.8) ** 2 + (y - 0.8) ** 2, x + y


def grid(count):
    return [
        {"x": float(x), "y": float(y)} for x in np.linspace(0, 1, count) for y in np.linspace(0, 1, count)
    ]
