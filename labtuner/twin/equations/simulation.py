"""A study's experiment, run by its own controller on the user's equations as the traces have fitted them."""

from typing import Any

import numpy as np

from labtuner.controllers.batch import BatchController
from labtuner.controllers.equations import Equations, load_equations
from labtuner.records import Array, FittedConstant, Tuning
from labtuner.scoring.scores import SLIGHT
from labtuner.strategy import Evidence
from labtuner.twin.ensemble_twin import EnsembleTwin, traces_to_learn
from labtuner.twin.equations.estimate import GrayBox
from labtuner.twin.equations.learning import EquationsLearner
from labtuner.twin.equations.model import Model
from labtuner.twin.equations.priors import INTERVAL
from labtuner.twin.estimation.ensemble import Ensemble
from labtuner.twin.estimation.learning import LATEST, Learnt
from labtuner.twin.runs import SignalLayout

# This bounds the time for a fit. A few constants need far fewer traces than a black box.
_MOST_RUNS = 12


class EquationsUnsuited(Exception):
    """The equations cannot be this study's twin. The message is a clause that says why."""


class EquationsTwin(EnsembleTwin[GrayBox]):
    """The equations as a `labtuner.twin.protocol.Twin`. With no trace, its members are the prior's."""

    def __init__(
        self, evidence: Evidence, equations: Equations, controller: BatchController, memo: Any = None
    ) -> None:
        study = evidence.study
        ranges = {name: study.signals[name].range for name in equations.inputs}
        layout = SignalLayout(study, ranges, equations.readable)
        formulae = [study.objective.formula, *(each.formula for each in study.constraints.values())]
        scored = {name for formula in formulae for name in formula.names if name in study.outputs}
        for name in sorted(scored - {*layout.channels, *ranges}):
            raise EquationsUnsuited(f"they do not give {name}, by which a trial is scored")
        self._model = model = Model(layout, equations, evidence.present)

        traces = [trace for _, trace in traces_to_learn(evidence.trials, layout.steps, _MOST_RUNS)]
        experiments = [(trace, run) for trace in traces if (run := layout.experiment(trace))]
        pieces = layout.pieces(evidence.recordings, _MOST_RUNS // 3)
        priors = [[each.name, each.stated, float(f"{each.sd:.6g}")] for each in model.priors]
        super().__init__(layout, controller, pieces, experiments)
        if not self.runs:
            self.twin = Learnt(Ensemble(GrayBox.stated(model)), np.zeros((0, len(model.spans))))
            return
        try:
            self._learn(EquationsLearner(model), memo, priors)
        except np.linalg.LinAlgError:
            raise EquationsUnsuited("they give no finite values along the traces") from None

    @property
    def constants(self) -> dict[str, FittedConstant]:
        """The constants that were fitted, and each initial state that is tuned or not as stated."""
        if not self.runs:
            return {}
        model, fit, found = self._model, self.twin.ensemble.fit, {}
        sds = model.deviations(np.linalg.norm(fit.root, axis=1))
        # With fewer experiments, a usual start cannot be told from one odd day.
        starts_known = sum(not run.recorded for run in self.runs) >= LATEST
        for at, prior in enumerate(model.priors):
            deviation, reach = model.deviations(fit.estimate.coefficients)[at], INTERVAL * sds[at]
            # A start that is as near to the stated one as was assumed is not worth a line.
            start_differs = starts_known and abs(deviation) > max(reach, INTERVAL)
            if reach and (at < len(model.constants) or prior.parameter or start_differs):
                low, value, high = np.sort(prior.value(deviation + reach * np.array([-1, 0, 1]))).tolist()
                narrowed = sds[at] < np.sqrt(fit.estimate.levels[at]) / 2
                unit = prior.parameter.unit if prior.parameter else ""
                found[prior.name] = FittedConstant(value, low, high, prior.stated, bool(narrowed), unit)
        return found

    @property
    def incomplete(self) -> list[str]:
        """The states whose equations need the added term."""
        needed = self.twin.ensemble.estimate.levels[-2 * self._model.states :].reshape(-1, 2).any(axis=1)
        return [name for name, need in zip(self._model.state_names, needed, strict=True) if need]

    @property
    def remarks(self) -> str:
        """What the user could mend in the study or the equations, in sentences. They hold no figures."""
        remarks, space, starts = [], self.study.space, [each.name for each in self._model.starts]
        for name, fitted in self.constants.items():
            if name in space.names and space[name].fixed is None:
                if fitted.high < space[name].low or fitted.low > space[name].high:
                    remarks.append(f"The traces put {name} outside its bounds; widen them.")
            elif abs(fitted.value - fitted.stated) > max(
                fitted.high - fitted.low, SLIGHT * abs(fitted.stated) * (name not in starts)
            ):
                remarks.append(f"The traces contradict the controller's {name}; correct it, or tune it.")
        if self.incomplete:
            remarks.append(
                f"No constants make the equations for {', '.join(self.incomplete)} fit the traces, so the "
                "twin adds a term to them. The fitted constants may make up for part of what is left out."
            )
        return " ".join(remarks)

    @property
    def fitted_parameters(self) -> Tuning:
        """For each tuned constant or initial state: the fitted value, held to its bounds."""
        deviations = self._model.deviations(self.twin.ensemble.estimate.coefficients)
        return {
            prior.name: prior.parameter.from_unit(prior.parameter.to_unit(prior.value(deviation)))
            for prior, deviation in zip(self._model.priors, deviations, strict=True)
            if prior.parameter
        }

    def _undriven(self, count: int) -> dict[str, Array]:
        """The signals [count, samples] that neither the controller nor the equations give."""
        study, inputs = self.study, list(self.layout.inputs)
        records: dict[str, Any] = {}
        for name in (name for name in study.outputs if name not in self.layout.channels):
            usual = np.mean(study.signals[name].range)
            if name in inputs and self.runs:
                # A measured disturbance repeats its courses in turn, the latest first.
                grid = self.time_s / self.layout.sample_time_s
                courses = (run.inputs[:, inputs.index(name)] for run in reversed(self.runs))
                records[name] = [np.interp(grid, np.arange(len(each)), each) for each in courses]
                continue
            logged = np.concatenate([[], *(trace.columns.get(name, []) for trace in self._traces)])
            if np.isfinite(logged).any():
                usual = np.median(logged[np.isfinite(logged)])
            records[name] = [np.full(len(self.time_s), usual)]
        for name in (name for name in study.setpoints if name in inputs):
            records[name] = [[study.setpoints_at(time_s)[name] for time_s in self.time_s]]
        return {name: np.array(each)[np.arange(count) % len(each)] for name, each in records.items()}


def equations_twin(evidence: Evidence, controller: BatchController, memo: Any = None) -> EquationsTwin | None:
    """None if the study has no equations. Raises EquationsUnsuited if they cannot be its twin."""
    study = evidence.study
    if study.controller is None or study.controller.kind != "graybox_mpc":
        return None
    path = study.folder / study.controller.options["model"].strip()
    return EquationsTwin(evidence, load_equations(path, "controller.model"), controller, memo)
