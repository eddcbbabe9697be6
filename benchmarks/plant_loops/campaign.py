"""labtuner's own rig, checks, scoring and strategy on the benchmark's plant, in simulated time."""

import json
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from labtuner.campaign.kind import tags_rig
from labtuner.errors import VoidError
from labtuner.experiment.trial_runner import TrialRunner
from labtuner.loops.experiments.write_order import order_without_a_model
from labtuner.loops.records import Route
from labtuner.records import Advice, Trace, Trial
from labtuner.scoring.scores import trial_result
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import parse_study

from .description import Pid
from .plant import PlantTags

# The plant's seconds for which labtuner thinks, between two trials.
_THINKING_S = 5.0
# The longest wait for the plant to come back before a trial, in scans.
_PATIENCE = 20_000
# A campaign gives up after so many void experiments.
_MOST_VOIDS = 3


@dataclass
class Campaign:
    evidence: Evidence
    """As it was last given to the strategy."""
    prefixes: dict[int, str]
    """By the index of each loop in the study: what begins the names of its tags."""
    advice: Advice | None = None
    cpu_s: list[float] = field(default_factory=list)
    plant_s: float = 0.0
    """The whole of all experiments, with any watching and journeys."""
    at_a_limit_s: float = 0.0
    voids: list[str] = field(default_factory=list)

    @property
    def recommended(self):
        best = self.advice and self.advice.recommendation
        return best and next(trial for trial in self.evidence.trials if trial.number == best.trial)

    def write_order(self, tuning, plan):
        """The loops' names. As in a real campaign, the plain rule places those that the plan leaves out."""
        study, present = self.evidence.study, self.evidence.present
        return list(dict.fromkeys([*plan.write_order, *order_without_a_model(study, present, tuning)]))

    def pids(self, tuning):
        """By the loop's index."""
        return {
            index: Pid(*(tuning.get(prefix + name, 0.0) for name in ("Kp", "Ti", "Td")))
            for index, prefix in self.prefixes.items()
        }


def _section(title, loop, **more):
    keys = {"block": "isa", "step": loop.step, "band": loop.band, "derivative": loop.derivative}
    keys |= {"op_range": loop.op_range} | more
    return f"[{title}]\n" + "".join(
        f"{key} = {json.dumps(at)}\n" for key, at in keys.items() if at is not None
    )


def _campaign(sections, prefixes):
    study = parse_study('format = 1\n[rig]\ndriver = "tags"\nspeed = "max"\n' + "".join(sections), Path())
    return study, Campaign(Evidence(study.without_rig(), [], 1), prefixes)


def whole_study(case):
    """The study of all the case's loops, and its `Campaign`, which has yet to be run."""
    first = case.loops[0]
    if not first.name:
        return _campaign([_section("loop", first, operating_points=first.operating_points)], {0: ""})
    slaves = [
        {} if k.master is None else {"master": case.loops[k.master].name, "step": None} for k in case.loops
    ]
    sections = [
        _section(f"loops.{loop.name}", loop, **keys) for loop, keys in zip(case.loops, slaves, strict=True)
    ]
    return _campaign(sections, {index: f"{loop.name}_" for index, loop in enumerate(case.loops)})


def study_of_one(case, index):
    """As `whole_study`, for one loop as if it were alone and linear."""
    return _campaign([_section("loop", case.loops[index])], {index: ""})


def run(study, campaign, plant):
    """Fills in the campaign as it goes, so that what it has done can be judged even after an error."""
    rig = tags_rig(study, PlantTags(plant, campaign.prefixes))
    rig.connect()
    rig.claim()
    original, runner = rig.read(), TrialRunner(study, rig, simulated=True)
    evidence = replace(campaign.evidence, present=study.space.tuning_in(original))
    try:
        while True:
            campaign.evidence, began_s = evidence, time.process_time()
            campaign.advice = choose.advise(evidence, len(evidence.trials) < study.search.budget)
            campaign.cpu_s.append(time.process_time() - began_s)
            if campaign.advice.proposal is None:
                return
            trial = _trial(study, rig, runner, original, campaign, plant)
            trials = [*evidence.trials, trial]
            evidence = replace(evidence, trials=trials, number=len(trials) + 1, memo=campaign.advice.memo)
    finally:
        rig.close()


def _trial(study, rig, runner, original, campaign, plant):
    proposal, evidence = campaign.advice.proposal, campaign.evidence
    if study.loops:
        rig.set_route(Route(proposal.tuning, campaign.write_order(proposal.tuning, proposal.plan)))
    while True:
        _come_to_rest(plant)
        began_s, at_a_limit, samples = plant.time_s, plant.scans_at_a_limit, []
        try:
            rig.write(proposal.tuning)
            for _, progress in runner.run(evidence.number, range(1, 2), proposal.plan):
                samples += progress.samples
            break
        except VoidError as void:
            campaign.voids.append(str(void))
            if len(campaign.voids) == _MOST_VOIDS:
                raise
        finally:
            rig.restore(original)
            campaign.plant_s += plant.time_s - began_s
            campaign.at_a_limit_s += (plant.scans_at_a_limit - at_a_limit) * plant.case.scan_s
    traces = [Trace.of(samples)] if samples else []
    status, score, trip = trial_result(study, traces, progress.trip)
    origin = "present" if proposal.tuning == evidence.present else "search"
    return Trial(
        evidence.number,
        proposal.tuning,
        status,
        origin,
        score,
        traces,
        proposal.prediction,
        trip,
        plan=proposal.plan,
    )


def _come_to_rest(plant):
    """A campaign waits like this for a real plant that it finds upset, but never for a simulated one."""

    def largest_error():
        running = (block for block in plant.blocks if block.automatic)
        return max(abs(block.tags["SP"] - block.tags["PV"]) / block.loop.step for block in running)

    plant.advance(_THINKING_S)
    for _ in range(_PATIENCE * (largest_error() > 1)):
        if largest_error() < 0.5:
            return
        plant.advance(plant.case.scan_s)
