"""A semi-batch reactor, A + B -> C and 2 B -> D, of which only the lab sees the products."""

import json
from dataclasses import replace

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.scoring.scores import trial_result
from labtuner.search.choose import advise
from labtuner.strategy import Evidence
from labtuner.study import parse_study

PLANT = """
import casadi
states = {"A": 1.0, "B": 0.0, "C": 0.0, "D": 0.0, "V": 1.0, "T": 40.0}
inputs = ["F"]
constants = {"assay": 2.5}
def derivatives(x, u, p):
    wanted = 2 * casadi.exp((x.T - 50) / 25) * x.A * x.B / x.V
    side = 1.5 * casadi.exp((x.T - 50) / 14) * x.B**2 / x.V
    heat = 6 * (40 - x.T) + 90 * wanted + 40 * side
    per_hour = {"A": -wanted, "B": p.assay * u.F - wanted - 2 * side, "C": wanted, "D": side}
    return {name: rate / 3600 for name, rate in (per_hour | {"V": u.F, "T": heat / x.V}).items()}
def results(x, p):
    return {"yield": x.C, "impurity": x.D}
"""
STUDY = """
format = 1
experiment = { sample_time_s = 480, steps = 15 }
controller = { kind = "learnt_mpc" }
objective = { maximize = "yield" }
search = { budget = 8 }
[rig]
driver = "sim"
plant = "plant.py"
speed = "max"
noise = { T = 0.05, V = 0.002, yield = 0.003, impurity = 0.001 }
[signals]
T = { range = [30, 70], noise = 0.05 }
V = { range = [0, 2.5], noise = 0.002 }
F = { range = [0, 0.6], input = true, safe = 0.03 }
[results]
yield = { range = [0, 1], noise = 0.003 }
impurity = { range = [0, 0.4], noise = 0.001 }
"""


def semi_batch(folder, changes=None):
    (folder / "plant.py").write_text(PLANT, encoding="utf-8")
    return parse_study(STUDY, folder, "semi_batch.toml", changes or {})


def run_batches(study, count, told=True, context=None):
    """The trials and the last advice. Unless results are `told`, the search sees every trial waiting."""
    trials, memo = [], {}
    with Simulator(study).opened() as simulator:
        while True:
            shown = trials if told else [_before_results(study, each) for each in trials]
            evidence = Evidence(
                study.without_rig(),
                [each for each in shown if each.finished],
                len(trials) + 1,
                study.space.present,
                memo=memo,
                waiting=[each for each in shown if not each.finished],
                context=context or {},
            )
            advice = advise(evidence, len(trials) < count)
            if (proposal := advice.proposal) is None:
                return trials, advice
            memo = json.loads(json.dumps(advice.memo))
            trial = simulator.run(evidence.number, proposal.tuning, None, None, proposal.model)
            status, score, _ = trial_result(study, trial.traces, trial.trip, trial.results | evidence.context)
            known = {"status": status, "score": score, "context": evidence.context}
            trials.append(replace(trial, prediction=proposal.prediction, **known))


def _before_results(study, trial):
    status, score, trip = trial_result(study, trial.traces, trial.trip)
    return replace(trial, status=status, score=score, trip=trip, results={})
