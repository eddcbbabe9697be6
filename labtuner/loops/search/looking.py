"""With no model to trust, the plant runs a tuning that it has run, or that a trace shows to be safe."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from labtuner.errors import LabtunerError
from labtuner.loops.blocks.study_block import obstacles
from labtuner.loops.records import Plan
from labtuner.loops.search.writable import Writable, is_not_held, turned_down
from labtuner.records import Advice, Proposal, Trial, Tuning
from labtuner.strategy import Evidence
from labtuner.study import Study

# While the data show too little, up to this many experiments are run without a model. A judgement.
_MOST_LOOKS = 5


def look(
    evidence: Evidence,
    propose: bool,
    known: Advice,
    doubt: str,
    livelier: Callable[[Study, Trial], Tuning | None],
    plan_for: Callable[[Study, Sequence[Trial], Tuning], Plan | None],
) -> Advice:
    """`known` has the reports, and `doubt` is a clause. `plan_for` gets the trials made without a model."""
    study, present = evidence.study, evidence.present
    if present is None:
        raise LabtunerError("a loop is tuned from its present tuning, and the rig has not given one")
    for name, problem in obstacles(study, present).items():
        return replace(
            known, finished=f"No experiment can be made: {name} {problem}. Then start a new campaign."
        )
    # A trial that rested on a model has a prediction.
    looks = [trial for trial in evidence.trials if trial.traces and trial.prediction is None]
    looks = [trial for trial in looks if not (trial.plan and trial.plan.operating_points)]
    if len(looks) >= _MOST_LOOKS:
        step = "step" if study.loops else "loop.step"
        remedy = f"A larger {step}, a quieter time or a stable present tuning would help."
        return replace(known, finished=f"The experiments cannot tell a tuning: {doubt}. {remedy}")
    tuning = livelier(study, looks[-1]) if looks else None
    tuning, rejected = tuning and Writable.of(evidence).nearest(tuning), turned_down(evidence)
    if tuning is None or tuning in rejected or is_not_held(evidence, tuning):
        calm = [trial.tuning for trial in looks if trial.status == "completed" and trial.origin == "search"]
        tuning = calm[-1] if calm and not study.space.problem(calm[-1]) else dict(present)
    if tuning in rejected:
        return replace(known, finished="With no model yet, no other tuning is safe to try.")
    notes = [f"Trial {evidence.number} gathers more data, as those so far are too few: {doubt}."]
    proposal = Proposal(tuning, plan=plan_for(study, looks, tuning)) if propose else None
    return replace(known, proposal=proposal, assessed=bool(looks), notes=notes if doubt and propose else [])


def may_come_to_rest(evidence: Evidence) -> Tuning | None:
    """The present tuning, unless the last trial brought the plant to rest under it, or it was refused."""
    present, latest = evidence.present, evidence.trials[-1]
    has_rested = latest.origin == "present" and latest.prediction is not None
    return None if present is None or has_rested or present in evidence.rejected else dict(present)
