"""A simulated campaign whose results come late, on a plant that may change, and the judge of its answers."""

import json
import time
from dataclasses import dataclass, field, replace

import numpy as np
from reactors.judge import keeps_limits, true_results

from labtuner.campaign.decisions import early_end_of, origin_of
from labtuner.campaign.repeat.simulation import Simulator
from labtuner.records import Advice
from labtuner.scoring.scores import trial_result
from labtuner.search.choose import advise
from labtuner.strategy import Evidence

# The judge's runs take trial numbers that no campaign reaches, and so meet noise of their own.
_JUDGED_TRIAL = 1_000_000


@dataclass
class Campaign:
    trials: list = field(default_factory=list)
    advice: dict[int, Advice] = field(default_factory=dict)
    """By the number of this plant's batches whose results it rests on."""
    cpu_s: list = field(default_factory=list)


def with_constants(study, constants):
    return study.model_copy(update={"rig": study.rig.model_copy(update={"constants": constants})})


def run(study, batches, imported=(), plant_at=lambda batch: {}, recommend=True):
    """The lab reports on `search.pending` batches at once, when all have run.

    `plant_at` gives the constants that differ from the usual in a batch, counted from 0.
    `recommend` asks for advice after the last batch too.
    """
    trials = [
        replace(each, number=at, origin="imported", prediction=None) for at, each in enumerate(imported, 1)
    ]
    campaign, blind, memo, held_back = Campaign(trials), study.without_rig(), {}, 0
    for batch in range(batches + recommend):
        held_back = 0 if held_back == study.search.pending or batch == batches else held_back
        known = len(trials) - held_back
        shown = [*trials[:known], *(_before_results(study, each) for each in trials[known:])]
        evidence = Evidence(
            blind,
            [each for each in shown if each.finished],
            len(trials) + 1,
            study.space.present,
            memo=memo,
            waiting=[each for each in shown if not each.finished],
        )
        began_s, advice = time.process_time(), advise(evidence, batch < batches)
        campaign.cpu_s.append(time.process_time() - began_s)
        campaign.advice.setdefault(batch - held_back, advice)
        if (proposal := advice.proposal) is None:
            break
        memo, origin = (
            json.loads(json.dumps(advice.memo)),
            origin_of(study, proposal.tuning, evidence.present),
        )
        early_end = early_end_of(study, origin, advice, shown)
        with Simulator(with_constants(study, plant_at(batch))).opened() as simulator:
            trial = simulator.run(evidence.number, proposal.tuning, None, None, proposal.model, early_end)
        trials.append(replace(trial, origin=origin, prediction=proposal.prediction))
        held_back += 1
    return campaign


def _before_results(study, trial):
    status, score, trip = trial_result(study, trial.traces, trial.trip)
    return replace(trial, status=status, score=score, trip=trip, results={})


def judged(study, trial, runs):
    """The true mean yield of a trial's tuning in fresh runs, how many passed a limit, and if it is safe."""
    exact = study.model_copy(
        update={"rig": study.rig.model_copy(update={"noise": study.rig.noise | {"yield": 0}})}
    )
    with Simulator(exact).opened() as simulator:
        fresh = [simulator.run(_JUDGED_TRIAL + at, trial.tuning, 1, None, trial.model) for at in range(runs)]
    beyond = sum(each.status != "completed" or true_results(exact, each)[0][1] > 0 for each in fresh)
    mean = float(np.mean([each.results.get("yield", 0.0) for each in fresh]))
    return {"trial": trial.number, "yield": mean, "beyond": int(beyond), "safe": keeps_limits(beyond, runs)}
