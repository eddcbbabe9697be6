"""Candidates for `learnt_mpc`: a plan as far out as the step limit allows, with a few tunings."""

from dataclasses import replace

import numpy as np

from labtuner.controllers.mpc.learnt.aim import Aim
from labtuner.controllers.mpc.learnt.controller import LearntMpc
from labtuner.controllers.mpc.learnt.end_samples import with_end_samples_as_results
from labtuner.controllers.mpc.learnt.probe import doublets
from labtuner.errors import RigError
from labtuner.records import Array, LearntModel, Trial, Tuning
from labtuner.scoring.sampled import is_covered
from labtuner.scoring.scores import slight_excess
from labtuner.search.beliefs.twin import TwinBelief, TwinForecast
from labtuner.search.candidates.plan_for_results import ResultsAim
from labtuner.search.candidates.planner import Planner
from labtuner.search.first_trials import starting_tuning
from labtuner.search.forecast import Candidate
from labtuner.search.recommendation import Incumbent
from labtuner.search.step_limit import slack, trust_radius
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.study.expression import TIME
from labtuner.twin.black_box.simulation import TwinSimulation
from labtuner.twin.results.model import whole_trace

# The steps that are added to a plan so that the twin can learn, as a share of the inputs' ranges. They fade
# to nothing over the budget.
_EXCITATION = 0.08
# In the first plan, feedback may move an input by this share of its range.
_FIRST_AUTHORITY = 0.1
_TUNINGS = 4


def first_tuning(evidence: Evidence) -> Tuning:
    """The present one, else the middle of each range."""
    space = evidence.study.space
    return starting_tuning(evidence) or space.from_unit(np.full(len(space.free), 0.5))


def as_mpc_reads_it(evidence: Evidence) -> Evidence:
    """A sample of the batch's end becomes a result, and an imported trial loses a model that does not fit.

    Its trace still teaches the twin.
    """
    study, measures = with_end_samples_as_results(evidence.study)
    mpc = LearntMpc(study)

    def usable(trial: Trial) -> Trial:
        trace = whole_trace(study, trial) if measures else None
        for name, measure in measures.items():
            sampled = measure.names & {*evidence.study.sampled}
            if (
                trace
                and measure.names <= trace.columns.keys()
                and all(is_covered(trial.traces[-1], each) for each in sampled)
            ):
                value = float(measure.evaluate({TIME: trace.time_s, **trace.columns})[0])
                trial = replace(trial, results=trial.results | ({name: value} if np.isfinite(value) else {}))
        try:
            mpc.take_model(trial.model if trial.origin == "imported" else None)
        except RigError:
            return replace(trial, model=None)
        return trial

    trials, waiting = ([*map(usable, each)] for each in (evidence.trials, evidence.waiting))
    return replace(evidence, study=study, trials=trials, waiting=waiting)


def planned_candidates(
    belief: TwinBelief, incumbent: Incumbent | None
) -> tuple[list[Candidate], TwinForecast]:
    """If the new plan is expected to do harm, or no better, the incumbent's own plan is tuned too."""
    seen, study = belief.seen, belief.study
    # A plan that the operator has turned down is followed by another.
    random = np.random.default_rng([belief.random.integers(2**62), len(seen.evidence.rejected)])
    best = next((t for row in belief.best_first() for t in seen.trials[row][::-1] if t.traces), None)
    # The back-offs of a new plan are found for a scale of 1.
    tuning = (best.tuning if best else first_tuning(seen.evidence)) | {"backoff_scale": 1.0}
    mpc = LearntMpc(study)
    candidates = _tuned(study, tuning, _plan(belief, mpc, best, tuning, random), random)
    if incumbent and (known := seen.trials[incumbent.row][0]).model:
        new = belief.forecast(candidates[:1])
        # The old plan teaches the twin little, so mere doubt is no reason for it: the doubt would stay.
        margins = [
            each.mean[0] for name, each in new.margins.items() if name not in _on_results(belief, mpc.aim)
        ]
        harmful = not new.informative[0] or min(margins, default=0.0) < 0
        # Nor is a plan for a few members of a result's model expected to be better. It is run to find out.
        explores = mpc.aim.formula.names & belief.runs.lab.learnt
        no_better = _is_sound(belief, mpc.aim, new) and new.cost[0] >= belief.at_trials.cost[incumbent.row]
        if harmful or (no_better and not explores):
            candidates += _tuned(study, known.tuning, known.model, random)
    return candidates, belief.forecast(candidates)


def _plan(
    belief: TwinBelief, mpc: LearntMpc, best: Trial | None, tuning: Tuning, random: np.random.Generator
) -> LearntModel:
    """Near the best trial. It is drawn in at most twice: a trial that hardly moves teaches little."""
    study, twin = belief.study, belief.twin
    assert isinstance(twin, TwinSimulation)
    results = None
    if mpc.aim.follows_plan:
        evidence = belief.seen.evidence
        results = ResultsAim(evidence, mpc.aim, belief.runs.lab, random)
        if kept := [each for each in evidence.waiting if _kept_limits(study, each)]:
            best = results.most_promising([*filter(None, [best]), *kept]) or best
    planner = Planner(mpc, twin, best.traces[-1] if best else None, tuning, results)
    # A smaller step than the noise of the best sensor would teach next to nothing.
    blur = min(twin.sensors[name][1] / np.ptp(study.signals[name].range) for name in twin.layout.sources)
    radius = max(trust_radius(belief.seen.evidence), blur)
    used = sum(trial.origin not in ("imported", "validation") for trial in belief.seen.evidence.all_run) + 1
    fading = max(1 - used / study.search.budget, 0)
    # Drawn in the order of the names, so that the order in the study does not matter.
    steps = doublets(mpc.aim.moves, len(study.inputs), random)[:, np.argsort(np.argsort(study.inputs))]
    steps *= (min(_EXCITATION, radius / 2) + blur) * fading

    # A twin that has foreseen no trace yet may be sure of itself and wrong, and strong feedback a danger.
    authority = 1.0 if twin.unseen_errors or (best and best.model) else _FIRST_AUTHORITY

    def tried(share: float, backoffs: Array | None) -> tuple[TwinForecast, Array]:
        reference = planner.reference(share * radius, share * steps, authority, backoffs)
        candidates = [Candidate(tuning, reference.record(study, {}))]
        simulated = belief.simulate(candidates, belief.effort.final_runs, seed=1)
        forecast = belief.forecast_of(candidates, simulated)
        short = {name: -float(each[0]) for name, each in slack(forecast, study.search.beta).items()}
        if results:
            expected = {name: -float(each.mean[0]) for name, each in forecast.margins.items()}
            results.back_off(short | {n: expected[n] for n in _on_results(belief, mpc.aim) if n in expected})
        return forecast, planner.backoffs(reference, simulated, short if backoffs is not None else {})

    share, backoffs = 1.0, tried(1.0, None)[1]
    forecast, needed = tried(share, backoffs)
    if not _is_sound(belief, mpc.aim, forecast):
        # Half as far needs only half of the further back-off.
        share, backoffs = 0.5, (backoffs + needed) / 2
        forecast, needed = tried(share, backoffs)
    if not _is_sound(belief, mpc.aim, forecast):
        share, needed = 0.25, (backoffs + needed) / 2
    return planner.reference(share * radius, share * steps, authority, needed).record(study, {})


def _kept_limits(study: Study, trial: Trial) -> bool:
    """As far as is known, and but for a slight excess."""
    margins = trial.score.side_margins if trial.score else {}
    return all(min(each) >= -slight_excess(study, limit) for limit, each in margins.items())


def _on_results(belief: TwinBelief, aim: Aim) -> list[str]:
    """The limits on results that are learnt from the traces, where the plan has allowed for their doubt.

    They are no reason to shorten a step or to give it up. Only a batch that differs can lessen that doubt.
    """
    return [
        each.name
        for each in aim.run_limits
        if aim.follows_plan and each.formula.names & belief.runs.lab.learnt
    ]


def _is_sound(belief: TwinBelief, aim: Aim, forecast: TwinForecast) -> bool:
    room = {name: each for name, each in forecast.room.items() if name not in _on_results(belief, aim)}
    return bool((replace(forecast, room=room).within_step_limit() & forecast.informative)[0])


def _tuned(study: Study, tuning: Tuning, model: LearntModel, random: np.random.Generator) -> list[Candidate]:
    """The first is next to `tuning`. Were it the very same, two trials might be taken for one tuning."""
    steps = random.normal(0, 0.2, (_TUNINGS, len(study.space.free)))
    steps[0] /= 20
    centre = np.clip(study.space.to_unit([tuning]), 0, 1)
    return [Candidate(study.space.from_unit(point), model) for point in centre + steps]
