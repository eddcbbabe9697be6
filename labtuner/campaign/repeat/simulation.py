"""One whole simulated campaign in this process, without log or worker, with the same trials as a real one."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from labtuner.campaign.decisions import early_end_of, is_over, origin_of
from labtuner.campaign.preflight import preflight
from labtuner.errors import StudyError
from labtuner.experiment.trial_runner import TrialRunner
from labtuner.loops.records import Plan
from labtuner.records import Advice, LearntModel, Recommendation, Sample, Trace, Trial, Tuning
from labtuner.scoring.early_end import EarlyEnd
from labtuner.scoring.scores import lacking, trial_result
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import Study


@dataclass(frozen=True)
class Simulation:
    """What one simulated campaign did."""

    strategy: str
    trials: list[Trial]
    recommendations: list[Recommendation | None]
    """After each trial. None also during the first trials, which no model weighs."""
    cpu_s: list[float]
    """For proposing each trial. The first that needs a model includes importing TensorFlow."""
    notes: list[str] = field(default_factory=list)

    def recommended(self, after: int | None = None) -> Trial | None:
        """The trial recommended after so many trials, or at the end."""
        recommendation = self.recommendations[min(after or len(self.trials), len(self.trials)) - 1]
        return None if recommendation is None else self.trials[recommendation.trial - 1]


def require_simulated(study: Study) -> None:
    """Raises StudyError unless the study's plant is a simulation in this process."""
    rig = study.rig
    if rig.is_manual:
        problem = "is 'manual', so a person runs each trial; only a simulated plant is repeated"
        raise StudyError("rig.driver", problem, study.source)
    if rig.driver != "sim" and (rig.driver, (rig.url or "").strip().lower()) != ("tags", "tclab://emulator"):
        problem = f"is '{rig.driver}', but only a simulated plant is repeated; use --set rig.driver=sim"
        raise StudyError("rig.driver", problem, study.source)


class Simulator:
    """A study's simulated rig, unpaced."""

    def __init__(self, study: Study) -> None:
        require_simulated(study)
        self._study = study.model_copy(update={"rig": study.rig.model_copy(update={"speed": "max"})})
        self._rig = preflight(self._study)
        self._runner = TrialRunner(self._study, self._rig, simulated=True)

    @contextmanager
    def opened(self) -> Iterator["Simulator"]:
        """Connects and takes the rig for the length of a `with` block."""
        try:
            self._rig.connect()
            self._rig.claim()
            self.original = self._rig.read()
            yield self
        finally:
            self._rig.close()

    def run(
        self,
        number: int,
        tuning: Tuning,
        replicates: int | None = None,
        plan: Plan | None = None,
        model: LearntModel | None = None,
        early_end: EarlyEnd | None = None,
    ) -> Trial:
        """The trial of this number, whose noise depends on the number and the study's seed."""
        # The present tuning may lie outside the bounds; the rig holds it already.
        held = self._study.space.problem(tuning) and tuning.items() <= self.original.items()
        taken = tuning if held else self._rig.write(tuning)
        count = replicates or self._study.experiment.replicates
        runs: dict[int, list[Sample]] = {}
        trip, results = "", {}
        for replicate, progress in self._runner.run(number, range(1, count + 1), plan, model, early_end):
            runs.setdefault(replicate, []).extend(progress.samples)
            trip, results = progress.trip, progress.results
        self._rig.restore(self.original)
        traces = [Trace.of(samples) for samples in runs.values()]
        status, scored, trip = trial_result(self._study, traces, trip, results)
        failed = sum(sample.solve_failed for samples in runs.values() for sample in samples)
        return Trial(
            number,
            taken,
            status,
            score=scored,
            traces=traces,
            trip=trip,
            failed_solves=failed,
            plan=plan,
            model=model,
            results=results,
        )


def simulate_campaign(study: Study, advise: Callable[[Evidence, bool], Advice] = choose.advise) -> Simulation:
    """Spend the whole budget. With no operator to ask, it does not pause after repeated trips."""
    blind = study.without_rig()
    if study.context:
        problem = "nobody gives one in a repeated campaign; remove it, or use labtuner run --context"
        raise StudyError("context", problem, study.source)
    trials: list[Trial] = []
    advices: list[Advice] = []
    cpu_s = []
    with Simulator(study).opened() as simulator:
        present = study.space.tuning_in(simulator.original) or None
        while True:
            # A memo passes through JSON here as it does through a log.
            memo = json.loads(json.dumps(advices[-1].memo)) if advices else {}
            began_s, number = time.process_time(), len(trials) + 1
            evidence = Evidence(blind, tuple(trials), number, present, memo=memo)
            advices.append(advice := advise(evidence, not is_over(study, len(trials), None)))
            trials = [replace(each, score=advice.scores.get(each.number, each.score)) for each in trials]
            if is_over(study, len(trials), advice):
                break
            cpu_s.append(time.process_time() - began_s)
            proposal = advice.proposal
            assert proposal is not None
            origin = origin_of(study, proposal.tuning, present)
            early_end = early_end_of(study, origin, advice, trials)
            trial = simulator.run(number, proposal.tuning, None, proposal.plan, proposal.model, early_end)
            if not trial.finished:
                raise _nobody_tells(study, trial)
            trials.append(replace(trial, origin=origin, prediction=proposal.prediction))
    notes = list(dict.fromkeys(note for advice in advices for note in advice.notes))
    recommendations = [advice.recommendation for advice in advices[1:]]
    return Simulation(advices[0].strategy, trials, recommendations, cpu_s, notes)


def _nobody_tells(study: Study, trial: Trial) -> StudyError:
    names = ", ".join(lacking(study, trial.traces, trial.results))
    problem = (
        f"the simulated plant does not report {names}, and nobody tells results in a repeated campaign; "
        "give the plant's file a function results(x, p)"
    )
    return StudyError("results", problem, study.source)
