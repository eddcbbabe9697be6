"""Strategy `learnt`: refit the twin, plan as far out as it can vouch for, and tune the rest on it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import norm

from labtuner.controllers.mpc.learnt.controller import LearntMpc, ReferenceTrajectory
from labtuner.controllers.mpc.learnt.probe import doublets
from labtuner.errors import LabtunerError, RigError
from labtuner.records import Advice, Array, Prediction, Proposal, Recommendation, Trial, Tuning, TwinReport
from labtuner.search.first_trials import generator, starting_tuning
from labtuner.search.learnt import history
from labtuner.search.learnt.outlook import Outlook, outlooks
from labtuner.search.learnt.planning import Planner
from labtuner.search.learnt.step import HARMFUL, VOUCHED, Step, TriedStep, limited_authority, vouched_step
from labtuner.search.observations import observe
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.twin.black_box.simulation import TwinSimulation
from labtuner.twin.protocol import NothingToLearnFrom

_NAME = "learnt"
_PROBING = "There is no model yet, so learnt_mpc takes small steps around the safe inputs."

# Simulated runs: to find the back-offs, for each candidate tuning, and to test a recommendation during and
# after the search. They are fewer for a large model, in which one run takes more than this many operations.
_RUNS_TO_CALIBRATE, _RUNS_FOR_CANDIDATE, _RUNS_TO_RECOMMEND, _USUAL_WORK = 20, 12, (16, 64), 6e5
_RUNS_TO_PREDICT = 256
# The runs meet disturbances this many times the fitted ones. A fit takes part of each disturbance for the
# plant's own response, and knows only loads that fade. A judgement, from closed loops on simulated reactors.
_UPSET = 2.0
# Candidates are drawn with this spread in the unit cube, around the last tuning moved half-way to the middle.
_CANDIDATES, _CANDIDATE_SPREAD = 5, 0.2
# The steps that are added to a plan so that the twin can learn, as a share of the inputs' ranges. They fade,
# and the last share of the budget has none.
_EXCITATION, _QUIET_END = 0.08, 0.3
# After the search, so many of the best trials are tested for the recommendation, and up to the second number
# until one keeps the allowed risk.
_BEST_TESTED, _MOST_TESTED = 7, 40
# Failing all, one is recommended that kept the limits as measured, at up to this many times that risk.
_RISK_TOLERATED = 4.0
# A poor twin may doubt every trial. The last resort is one that was measured with this `Result.excess` or
# less, which is a margin of about 5% of each limit's span.
_FAR_WITHIN = -2.5
# The tuning that does best on the twin is the one nearest a limit. So taking more than the allowed risk is
# weighed as the loss of this share of the objective. A judgement.
_PRICE_OF_RISK = 0.1


class Learnt:
    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        try:
            search = _Search(evidence)
        except NothingToLearnFrom:
            proposal = Proposal(_latest_tuning(evidence)) if propose else None
            return Advice(_NAME, proposal, assessed=not propose, notes=[_PROBING] * propose)
        recommendation = search.recommendation(thorough=not propose)
        return Advice(
            _NAME,
            search.proposal() if propose else None,
            recommendation,
            twin_errors=search.twin.unseen_errors,
            twin=TwinReport("black box"),
            memo={_NAME: search.twin.memo, "recommended": recommendation and recommendation.trial},
        )

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        """On the recommended trial's model, which is the one that an operator's own tuning runs on."""
        try:
            search = _Search(evidence)
        except NothingToLearnFrom:
            raise LabtunerError("there is no model yet; it needs a trial with a trace") from None
        chosen = [trial for trial in evidence.trials if trial.number == evidence.memo.get("recommended")]
        runs = int(np.clip(_RUNS_TO_PREDICT // len(tunings), 2, 32))
        found = search.repeated((chosen or evidence.trials)[-1], tunings, runs)
        return [each.prediction(evidence.study) for each in found]


def _latest_tuning(evidence: Evidence) -> Tuning:
    """That of the search's last trial, else the present one, else the middle of each range."""
    space = evidence.study.space
    tried = [trial.tuning for trial in evidence.trials if trial.origin in ("search", "present")]
    start = tried[-1] if tried else starting_tuning(evidence)
    return space.from_unit(np.full(len(space.free), 0.5) if start is None else space.to_unit([start])[0])


def _best_tested(study: Study, tested: list[tuple[history.Result, Outlook]]) -> Recommendation | None:
    costs = history.likely_costs(*np.transpose([(each.cost, seen.costs.mean()) for each, seen in tested]))
    passed, tolerated, far_within = [], [], []
    for (each, outlook), cost in zip(tested, costs.tolist(), strict=True):
        number, risk = each.trial.number, outlook.excess_risk(study)
        found = Recommendation(
            number, replace(outlook.prediction(study), objective=study.objective.sign * cost)
        )
        if risk <= 1:
            price = _PRICE_OF_RISK * outlook.chance_of_excess_risk(study) * abs(cost)
            passed.append((cost + price, number, found))
        elif risk <= _RISK_TOLERATED and each.excess <= 0:
            tolerated.append((risk, number, found))
        elif each.excess <= _FAR_WITHIN:
            far_within.append((cost, number, found))
    eligible = passed or tolerated or far_within
    return min(eligible)[2] if eligible else None


class _Search:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._study, self._mpc = evidence, evidence.study, LearntMpc(evidence.study)
        random = generator(evidence, stream=2)
        self._seed = int(random.integers(2**62))
        self.twin = TwinSimulation(
            self._study, self._mpc, evidence.trials, evidence.recordings, random, evidence.memo.get(_NAME)
        ).upset(_UPSET)
        self._results = history.results(evidence, self.twin, self._mpc.aim)
        model, moves = self.twin.twin.ensemble.fit.model, self._mpc.aim.moves
        work = (
            moves
            * min(self._mpc.horizon.high, moves)
            * (model.states + 2 * model.inputs + model.delay_steps.sum()) ** 3
        )
        self._effort = min(np.sqrt(_USUAL_WORK / work), 1.0)

    def proposal(self) -> Proposal:
        evidence, study = self._evidence, self._study
        best, tuning = history.best_result(self._results), _latest_tuning(evidence)
        # A plan that the operator has turned down is followed by another.
        random = np.random.default_rng([self._seed, len(evidence.rejected)])
        nominal = tuning | {"backoff_scale": 1.0}
        planner = Planner(self._mpc, self.twin, best.trace if best else None, nominal)

        def tried(step: Step) -> TriedStep:
            self._mpc.reference = reference = planner.reference(*step)
            simulated = self.twin.run([nominal], self._runs(_RUNS_TO_CALIBRATE), random)
            (outlook,) = outlooks(self.twin, self._mpc.aim, simulated)
            return TriedStep(outlook.danger, step, planner.calibrate(reference, simulated))

        limited = limited_authority(best.feedback_used(study) if best else 0.0)
        # A twin that has foreseen no trace yet may be sure of itself and wrong.
        authorities = (1.0, limited) if self.twin.unseen_errors else (limited, 1.0)
        step, danger = vouched_step(tried, *self._wanted(random), authorities)
        reference = planner.reference(*step)
        tuning, outlook = self._tuned(reference, tuning, random)
        if outlook.danger > HARMFUL >= danger:
            # This very plan has only now been run.
            step = Step(step.reach / 2, step.excitation / 2, limited, step.backoffs)
            reference = planner.reference(*step)
            tuning, outlook = self._tuned(reference, tuning, random)
        if outlook.danger > HARMFUL and best and self._can_run(best.trial) and (known := self._mpc.reference):
            # A trial that teaches little is better than one that the twin expects to do harm.
            again, of_again = self._tuned(known, best.trial.tuning, random)
            if of_again.danger <= VOUCHED:
                reference, tuning, outlook = known, again, of_again
        model = reference.record(study, {"reach": step.reach})
        return Proposal(tuning, replace(outlook.prediction(study), trace=model.plan), model=model)

    def _wanted(self, random: np.random.Generator) -> tuple[float, Array]:
        """The reach and the excitation [moves + 1, inputs] of the next plan, if the twin vouches for it."""
        study, blur = self._study, self._blur()
        reach = max(history.next_reach(self._results, study), blur)
        used = sum(trial.origin not in ("imported", "validation") for trial in self._evidence.trials) + 1
        fading = np.clip(1 - used / study.search.budget / (1 - _QUIET_END), 0, 1)
        size = (min(_EXCITATION, reach / 2) + blur) * fading
        return reach, size * doublets(self._mpc.aim.moves, len(study.inputs), random)

    def _blur(self) -> float:
        """The noise of the best sensor, as a share of its range. A smaller step than this teaches little."""
        spans = [np.ptp(self._study.signals[name].range) for name in self.twin.layout.sources]
        return float(np.min(self.twin.twin.ensemble.sensor_noise / spans))

    def _tuned(
        self, reference: ReferenceTrajectory, tuning: Tuning, random: np.random.Generator
    ) -> tuple[Tuning, Outlook]:
        """The candidate with the most expected improvement times chance of feasibility, on the twin."""
        study, space = self._study, self._study.space
        offsets = random.normal(0, _CANDIDATE_SPREAD, (_CANDIDATES, len(space.free)))
        # One lies next to the middle. Were it the very same, two trials might be taken for one tuning.
        offsets[0] /= 20
        tunings = [space.from_unit(point) for point in (space.to_unit([tuning]) + 0.5) / 2 + offsets]
        found = self._outlooks(self.twin, reference, tunings, _RUNS_FOR_CANDIDATE)
        costs, risks = np.array([e.costs for e in found]), np.array([e.excess_risk(study) for e in found])
        chances = np.array([each.chance_of_excess_risk(study) for each in found])
        costs = costs + _PRICE_OF_RISK * chances[:, None] * np.abs(costs.mean())
        feasible = np.maximum(1 - chances, 1e-12) * (risks <= max(1, risks.min()))
        # All met the same members, so what a member adds to every cost is no doubt about which is better.
        gains = costs[np.argmax(feasible)] - costs
        lead = gains.mean(axis=1) / (np.median(gains.std(axis=1)) + 1e-9 * np.abs(costs).max() + 1e-300)
        best = int(np.argmax((lead * norm.cdf(lead) + norm.pdf(lead)) * feasible))
        return tunings[best], found[best]

    def recommendation(self, thorough: bool) -> Recommendation | None:
        """Each trial is judged with its own model and tuning, run on today's twin."""
        study = self._study
        allowed = [
            each
            for each in sorted(self._results, key=lambda each: each.cost)
            if each.excess < history.NEAR and each.trial.origin != "validation" and self._can_run(each.trial)
        ]
        if observe(self._evidence).exact:
            best = next((each for each in allowed if each.trial.score and each.trial.score.feasible), None)
            if best is None:
                return None
            return Recommendation(best.trial.number, Prediction(study.objective.sign * best.cost, 0.0, 1.0))
        tested: dict[int, tuple[history.Result, Outlook]] = {}

        def passes(each: history.Result) -> bool:
            if each.trial.number not in tested:
                (outlook,) = self.repeated(each.trial, [each.trial.tuning], _RUNS_TO_RECOMMEND[thorough])
                tested[each.trial.number] = each, outlook
            return tested[each.trial.number][1].excess_risk(study) <= 1

        # The best come first. The last recommendation and the trial with the most margin are the reserve.
        held = [each for each in allowed if each.trial.number == self._evidence.memo.get("recommended")]
        reserve = held + sorted(allowed, key=lambda each: each.excess)[:1]
        if thorough:
            for each in allowed[:_BEST_TESTED] + reserve:
                passes(each)
        # The best may all lie too near a limit, and the reserve far from it.
        next(filter(passes, allowed[:_MOST_TESTED] if thorough else allowed[:1] + reserve), None)
        return _best_tested(study, [*tested.values()]) if tested else None

    def repeated(self, trial: Trial, tunings: Sequence[Tuning], runs: int) -> list[Outlook]:
        """Of these tunings on a trial's model."""
        return self._outlooks(self.twin.unwidened(), self._course_of(trial), tunings, runs)

    def _course_of(self, trial: Trial) -> ReferenceTrajectory | None:
        self._mpc.take_model(trial.model)
        return self._mpc.reference

    def _outlooks(
        self,
        twin: TwinSimulation,
        reference: ReferenceTrajectory | None,
        tunings: Sequence[Tuning],
        runs: int,
    ) -> list[Outlook]:
        """Every call meets the same members and noise."""
        self._mpc.reference = reference
        simulated = twin.run(tunings, self._runs(runs), np.random.default_rng(self._seed))
        return outlooks(twin, self._mpc.aim, simulated)

    def _can_run(self, trial: Trial) -> bool:
        """A trial from a table has lost its model, and the model of one from another log may not fit."""
        try:
            has_model = self._course_of(trial) is not None or trial.origin != "imported"
        except RigError:
            return False
        return has_model and not self._study.space.problem(trial.tuning)

    def _runs(self, usual: int) -> int:
        """An even number, since members come in mirrored pairs."""
        return max(round(usual * self._effort / 2) * 2, min(usual, 8))
