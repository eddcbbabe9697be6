"""Studies with results, context and a sampled signal, and logs of them that are made by hand."""

import math

from labtuner.lab.entries import give_context, scored, tell
from labtuner.log import LogWriter
from labtuner.records import (
    Advice,
    Drift,
    Prediction,
    Proposal,
    Recommendation,
    Sample,
    TradeOff,
    TradeOffTrial,
)
from labtuner.study import load_study

MANUAL = {
    "name": "Batch <i>lab</i>",
    "rig": {"driver": "manual"},
    "parameters": {"feed": {"low": 0, "high": 10, "unit": "mL/min"}, "hold": {"low": 40, "high": 80}},
    "results": {"yield": {"unit": "mol", "range": [0, 0.8]}, "impurity": {"unit": "%", "range": [0, 10]}},
    "context": {"assay": {"unit": "%", "range": [90, 100]}},
    "objective": {"maximize": "yield", "unit": "mol"},
    "constraints": {"impurity": {"signal": "impurity", "high": 2}},
}
LINKED = MANUAL | {
    "rig": {"driver": "tags", "url": "modbus://127.0.0.1:5020"},
    "experiment": {"sample_time_s": 600, "steps": 4, "prompt": "=Charge the reactor"},
    "signals": {
        "T": {"unit": "°C", "range": [20, 90]},
        "C": {"unit": "mol/L", "range": [0, 0.6], "sampled": True},
        "Q": {"range": [0, 100], "input": True, "safe": 0},
    },
    "constraints": MANUAL["constraints"] | {"hot": {"signal": "T", "high": 70}},
}
TRADE_OFF = TradeOff(
    "impurity",
    "high",
    2.0,
    [1.0, 1.5, 2.0, 2.5, 3.0],
    [0.36, 0.42, 0.46, 0.49, 0.5],
    [0.03, 0.01, 0.012, 0.015, 0.03],
    [TradeOffTrial(1, 1.5, 0.42), TradeOffTrial(2, 3.0, 0.5), TradeOffTrial(9, 1.1, 0.33, imported=True)],
    "A limit of 2.5 % <b>would</b> give 0.03 mol more.",
)
DRIFT = Drift(-0.01, -0.015, -0.005, "The objective falls by 0.01 mol from each trial to the next.")


def run_batch(log, feed, hold):
    """A linked rig records a temperature that rises to `hold`, and no sample of C."""
    number, names = log.next_number(), list(log.study.signals)
    log.begin_trial(number, Proposal({"feed": float(feed), "hold": float(hold)}), "search")
    if not log.study.rig.is_manual:
        rows = [{"T": hold - 4.0 * (4 - k), "C": math.nan, "Q": 10.0 * k} for k in range(5)]
        run = log.begin_run(number, 1, names)
        log.add_samples(run, names, [Sample(k, 600.0 * k, row) for k, row in enumerate(rows)])
        log.end_run(run)
    log.finish_trial(number, *scored(log, number, ""))


def lab_log(path, study=MANUAL, overrides=None):
    """Trial 1 is feasible and 2 is not. Trial 3 lacks its impurity, and 4 both results."""
    log = LogWriter.create(path, load_study(study, overrides))
    with log.transaction():
        give_context(log, {"assay": 95})
        for feed, hold in ((2, 60), (4, 65), (6, 55), (8, 50)):
            run_batch(log, feed, hold)
        tell(log, 1, {"yield": 0.42, "impurity": 1.5})
        tell(log, 2, {"yield": 0.5, "impurity": 3})
        tell(log, 3, {"yield": 0.3})
        if log.study.sampled:
            tell(log, 1, {"C@650": 0.1, "C@2400": 0.4})
        best = Recommendation(1, Prediction(0.41, 0.01, 0.9))
        log.add_advice(Advice("bo", None, best, drift=DRIFT, trade_offs=[TRADE_OFF]), log.basis())
    return log
