"""A study's experiment, run by its own controller on the user's equations as the traces have fitted them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labtuner.controllers.batch import BatchController
from labtuner.controllers.equations import Equations, load_equations
from labtuner.records import Array, FittedConstant, Tuning
from labtuner.scoring.scores import SLIGHT
from labtuner.strategy import Evidence
from labtuner.study.expression import TIME
from labtuner.twin.conditions import ELSEWHERE
from labtuner.twin.ensemble_twin import EnsembleTwin
from labtuner.twin.equations.estimate import GrayBox
from labtuner.twin.equations.learning import EquationsLearner
from labtuner.twin.equations.model import Model
from labtuner.twin.equations.plants import Plants
from labtuner.twin.equations.priors import INTERVAL
from labtuner.twin.equations.tied_results import tie_results
from labtuner.twin.estimation.ensemble import Ensemble
from labtuner.twin.estimation.learning import LATEST, Learnt
from labtuner.twin.history import History, traces_to_learn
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
        self._tied = tied = tie_results(study, equations)
        layout = SignalLayout(study, ranges, equations.readable, tied.equations.result_names)
        if not len(layout.sparse):
            raise EquationsUnsuited("they give no signal or result to which they could be fitted")
        for name in sorted(study.scored_names & {*study.outputs} - {*layout.channels, *ranges}):
            raise EquationsUnsuited(f"they do not give {name}, by which a trial is scored")
        self._model = model = Model(layout, tied, evidence.present)

        history, traces = History.of(evidence), traces_to_learn(evidence.all_run, layout.steps, _MOST_RUNS)
        made = [(trace, layout.of_trial(trial, trace, history.conditions(trial))) for trial, trace in traces]
        experiments = [(trace, run) for trace, run in made if run]
        pieces = layout.pieces(evidence.recordings, _MOST_RUNS // 3)
        priors = [[each.name, each.stated, float(f"{each.sd:.6g}")] for each in model.priors]
        super().__init__(layout, controller, history, pieces, experiments)
        if not self.runs:
            self.twin = Learnt(Ensemble(GrayBox.stated(model)), np.zeros((0, len(model.spans))))
            return
        try:
            self._learn(EquationsLearner(model), memo, priors)
        except np.linalg.LinAlgError:
            raise EquationsUnsuited("they give no finite values along the traces") from None

    @property
    def constants(self) -> dict[str, FittedConstant]:
        """Today's: the constants that were fitted, and each start that is tuned or not as stated."""
        if not self.runs:
            return {}
        model, fit, deviations, found = self._model, self.twin.ensemble.fit, self._deviations, {}
        # Another context than the trials' adds the doubt of effects that they could not show.
        root = model.dependence.at(fit.posterior(fit.estimate.doubted_sd)[0].T, self._history.today)
        sds, levels = model.deviations(np.linalg.norm(root, axis=0)), fit.estimate.levels
        effects = model.dependence.effects(fit.estimate.prior_sd)[:ELSEWHERE]
        # With fewer experiments, a usual start cannot be told from one odd day.
        starts_known = sum(not (run.recorded or run.imported) for run in self.runs) >= LATEST
        for at, prior in enumerate(model.priors):
            deviation, reach = deviations[at], INTERVAL * sds[at]
            # A start that is as near to the stated one as was assumed is not worth a line.
            start_differs = starts_known and abs(deviation) > max(reach, INTERVAL)
            fitted = levels[at] or effects[:, at].any()
            if fitted and (at < len(model.constants) or prior.parameter or start_differs):
                low, value, high = np.sort(prior.value(deviation + reach * np.array([-1, 0, 1]))).tolist()
                narrowed = sds[at] < np.sqrt(levels[at] or 1) / 2
                unit = prior.parameter.unit if prior.parameter else ""
                found[prior.name] = FittedConstant(value, low, high, prior.stated, bool(narrowed), unit)
        return found

    @property
    def incomplete(self) -> list[str]:
        """The states whose equations need the added term."""
        needed = self.twin.ensemble.estimate.levels[self._model.terms].any(axis=1)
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
        remarks += self._effects()
        if unfitted := ", ".join(self._tied.worked_out):
            remarks.append(
                f"The twin predicts {unfitted}, but is fitted only to results that equal a formula of final, "
                "integral and mean."
            )
        if self.incomplete:
            remarks.append(
                f"No constants make the equations for {', '.join(self.incomplete)} fit the traces, so the "
                "twin adds a term to them. The fitted constants may make up for part of what is left out."
            )
        return " ".join(remarks)

    @property
    def fitted_parameters(self) -> Tuning:
        """For each tuned constant or initial state: the fitted value today, held to its bounds."""
        return {
            prior.name: prior.parameter.from_unit(prior.parameter.to_unit(prior.value(deviation)))
            for prior, deviation in zip(self._model.priors, self._deviations, strict=True)
            if prior.parameter
        }

    @property
    def _deviations(self) -> Array:
        """[priors], today."""
        model = self._model
        return model.deviations(model.at(self.twin.ensemble.estimate.coefficients, self._history.today))

    def _effects(self) -> list[str]:
        """A sentence for each effect of a context or of age that the traces have shown."""
        model, estimate, sentences = self._model, self.twin.ensemble.estimate, []
        causes = [*(f"as {name} rises" for name in self.study.context), "from each trial to the next"]
        effects = model.dependence.effects(estimate.coefficients * (estimate.prior_sd > 0))
        for column, at in np.argwhere(effects[:ELSEWHERE]):
            prior = model.priors[at]
            way = "rises" if prior.value(effects[column, at]) > prior.stated else "falls"
            sentences.append(f"The traces show that {prior.name} {way} {causes[column]}.")
        return sentences

    def _is_misled(self) -> bool:
        """Plants share the added term, so one whose equations differ would pass its own on."""
        return bool(self.incomplete)

    def _results(self, true: Mapping[str, Array], plants: Plants) -> dict[str, tuple[Array, float]]:
        layout, first = self.layout, len(self.layout.sources)
        fitted = zip(plants.outputs().T[first:], self.twin.ensemble.sensor_noise[first:], strict=True)
        values = {TIME: self.time_s, **true, **plants.courses()}
        return dict(zip(layout.results, fitted, strict=True)) | {
            name: (
                np.broadcast_to(formula.evaluate(values)[..., 0], len(plants.outputs())),
                self.study.results[name].noise or 0.0,
            )
            for name, formula in self._tied.worked_out.items()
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
