"""Runs a case, and gives the figures of its campaign as plain JSON values."""

import math
import pickle
import traceback
from dataclasses import replace

import numpy as np

from labtuner.scoring.bands import Bands
from labtuner.scoring.reasons import is_turned_back

from .campaign import run, study_of_one, whole_study
from .plant import Plant

# The plant runs for this many drift times first, so that no campaign starts from perfect rest.
_WARM_UP = 0.2


def _plant(case, known, seed):
    plant = Plant(case, known.present, known.drift, f"{case.name} {seed}")
    plant.advance(_WARM_UP * known.drift.time_s)
    plant.visited.clear()
    return plant


def together(judge, known, seed, evidence_folder=None):
    """An error ends the campaign, and is among the figures."""
    case, error = judge.case, ""
    plant, (study, campaign) = _plant(case, known, seed), whole_study(case)
    try:
        run(study, campaign, plant)
    except Exception:
        error, campaign.advice = traceback.format_exc(), None
    if evidence_folder:
        evidence_folder.mkdir(parents=True, exist_ok=True)
        (evidence_folder / f"{case.name}.pickle").write_bytes(pickle.dumps(campaign.evidence))
    trials, advice = campaign.evidence.trials, campaign.advice
    return {
        "name": case.name,
        "family": case.family,
        "loops": len(case.loops),
        "seed": seed,
        "error": error,
        "finished": advice.finished if advice else "",
        "findings": _findings(advice) if advice else [],
        **_of_the_recommendation(judge, known, campaign),
        "trials": [_of_a_trial(judge, known, campaign, trial) for trial in trials],
        "unstable": sum(
            not judge.is_stable(tuning, case.between(*setpoints), judge.everything)
            for tuning, setpoints in plant.visited.items()
        ),
        "voids": campaign.voids,
        "plant_s": campaign.plant_s,
        "at_a_limit_s": campaign.at_a_limit_s,
        # The first answer only names the first experiment, and loads the strategy.
        "cpu_s": max(campaign.cpu_s[1:], default=0.0),
    }


def _findings(advice):
    parts = [advice.loop, *advice.loops.values(), advice.interaction]
    return sorted({finding.kind for part in parts if part for finding in part.findings})


def _of_the_recommendation(judge, known, campaign):
    """Infinite where there is none. A wrong pairing has no optimum to compare with."""
    found = {
        "peak": math.inf,
        "claimed_peak": None,
        "output_noise": None,
        "load": math.inf,
        "rival_load": None,
    }
    best = judge.load_error(known.optimum) if known.optimum else math.inf
    if known.rival:
        found["rival_load"] = judge.load_error(known.rival) / best
    if trial := campaign.recommended:
        verdict, advice = judge.verdict(tuple(campaign.pids(trial.tuning).values())), campaign.advice
        claim = (advice.interaction or advice.loop).recommended
        found |= {
            "peak": verdict.peak,
            "claimed_peak": claim and claim.peak,
            "output_noise": verdict.output_noise,
        }
        found["load"] = verdict.load_error / best if known.optimum else math.inf
    return found


def _of_a_trial(judge, known, campaign, trial):
    case, tuning = judge.case, tuple(campaign.pids(trial.tuning).values())
    names = [loop.name for loop in case.loops]
    order = [names.index(name) for name in campaign.write_order(trial.tuning, trial.plan)]
    mixtures = [
        tuple(pid if index in order[:written] else known.present[index] for index, pid in enumerate(tuning))
        for written in range(1, len(order))
    ]
    setpoint = trial.plan.operating_points.get(names[0], case.loops[0].setpoint)
    is_stable = all(judge.is_stable(tuning, [setpoint], automatic) for automatic in judge.sets)
    return {
        "tuning": tuning,
        "is_new": trial.origin == "search",
        "setpoint": setpoint,
        "peak": float(judge.sizes_and_noises(tuning, [setpoint], judge.sets)[0].max())
        if is_stable
        else math.inf,
        "unstable_mixtures": sum(
            not judge.is_stable(each, case.points, judge.everything) for each in mixtures
        ),
        "trip": "" if is_turned_back(trial.trip) else trial.trip,
        "turned_back": trial.trip if is_turned_back(trial.trip) else "",
        "seconds": sum(float(np.ptp(trace.time_s)) for trace in trial.traces),
        "band_used": max(
            (_band_used(campaign.evidence.study, trial.plan, each) for each in trial.traces), default=0.0
        ),
    }


def _band_used(study, plan, trace):
    """Any PV's furthest from the middle of the band that would have tripped it, as a share of that band."""
    rows = [dict(zip(trace.columns, row, strict=True)) for row in zip(*trace.columns.values(), strict=True)]
    bands = Bands(study, plan, rows[0])
    shares = (
        abs(2 * row[pv] - low - high) / (high - low)
        for row in rows
        for pv, (low, high) in bands.limits(row).items()
    )
    return float(max(shares))


def one_by_one(judge, known, seed):
    """The plant's seconds that the strategy for one loop takes on each loop, or at each point, in turn.

    Each loop's result is applied before the next is tuned. A slave goes first, with its master in manual.
    """
    case, plant_s = judge.case, 0.0
    for point in case.points:
        there = replace(case, loops=(replace(case.loops[0], setpoint=point), *case.loops[1:]))
        plant = _plant(there, known, seed)
        for index in reversed(judge.everything):
            study, campaign = study_of_one(there, index)
            for place, block in enumerate(plant.blocks):
                block.automatic = place != case.loops[index].master
            run(study, campaign, plant)
            plant_s += campaign.plant_s
            if campaign.recommended:
                plant.blocks[index].tags |= campaign.recommended.tuning
    applied = tuple(block.pid for block in plant.blocks)
    return {"plant_s": plant_s, "peak": judge.verdict(applied).peak if len(case.loops) > 1 else None}
